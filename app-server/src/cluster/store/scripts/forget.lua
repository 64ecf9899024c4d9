-- Retires the named ASs, and removes all else that Redis has of them.
for at = 3, #ARGV do
    local name = ARGV[at]
    retire(name)
    redis.call('DEL', 'trim:calls:' .. name, 'trim:alive:' .. name)
    redis.call('HDEL', 'trim:nodes', name)
end
