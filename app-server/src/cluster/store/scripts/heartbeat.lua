-- Renews the lease and notes the cluster's time.
-- Returns each AS's name, whether it has a lease, and whether it is retired.
local lease_ms = ARGV[3]
local time_ms = ARGV[4]
local lead_ms = ARGV[5]

redis.call('SET', 'trim:alive:' .. me, 1, 'PX', lease_ms)
local now = redis.call('TIME')
redis.call('HSET', 'trim:clock',
    'time', time_ms, 'lead', lead_ms, 'seconds', now[1], 'microseconds', now[2])

local members = {}
for _, name in ipairs(redis.call('HKEYS', 'trim:nodes')) do
    local is_alive = has('alive', name) and 1 or 0
    local is_retired = has('deposed', name) and 1 or 0
    members[#members + 1] = {name, is_alive, is_retired}
end
return members
