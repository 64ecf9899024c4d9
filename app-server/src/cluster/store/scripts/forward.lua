-- Sends a message to the AS that has a call.
-- Returns how many got it, which is 0 if that AS is this one or is dead, and nil if none has it.
local key = ARGV[3]
local channel_prefix = ARGV[4]
local message = ARGV[5]

for _, name in ipairs(redis.call('HKEYS', 'trim:nodes')) do
    if redis.call('HEXISTS', 'trim:calls:' .. name, key) == 1 then
        if name == me or not has('alive', name) then
            return 0
        end
        return redis.call('PUBLISH', channel_prefix .. name, message)
    end
end
