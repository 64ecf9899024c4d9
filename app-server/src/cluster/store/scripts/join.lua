-- Takes a lease, and makes this connection the AS's latest. Returns 1 if the name is new.
local lease_ms = ARGV[3]

redis.call('SET', 'trim:alive:' .. me, 1, 'PX', lease_ms)
return redis.call('HSET', 'trim:nodes', me, connection)
