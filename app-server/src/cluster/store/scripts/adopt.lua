-- Retires an AS unless it has a lease, and takes those of the named calls that it still has.
-- Returns their keys and records.
local gone = ARGV[3]
local calls = {}

if has('alive', gone) then
    return calls
end
retire(gone)
for at = 4, #ARGV do
    local key = ARGV[at]
    local record = redis.call('HGET', 'trim:calls:' .. gone, key)
    if record then
        redis.call('HSET', 'trim:calls:' .. me, key, record)
        redis.call('HDEL', 'trim:calls:' .. gone, key)
        calls[#calls + 1] = {key, record}
    end
end
if not has('calls', gone) then
    redis.call('HDEL', 'trim:nodes', gone)
end
return calls
