-- Stores calls and users. An empty record removes one.
-- Two arguments follow for each call, and then five for each user.
local channel = ARGV[3]
local version_lifetime = ARGV[4]
local call_count = ARGV[5]
local first_user = 6 + 2 * call_count

for at = 6, first_user - 1, 2 do
    local key = ARGV[at]
    local record = ARGV[at + 1]
    if record == '' then
        redis.call('HDEL', 'trim:calls:' .. me, key)
    else
        redis.call('HSET', 'trim:calls:' .. me, key, record)
    end
end

for at = first_user, #ARGV, 5 do
    local user, version, record, lifetime, message = unpack(ARGV, at, at + 4)
    local stored_version = redis.call('GET', 'trim:version:' .. user) or 0
    if tonumber(version) >= tonumber(stored_version) then
        redis.call('SET', 'trim:version:' .. user, version, 'EX', version_lifetime)
        if record == '' then
            redis.call('DEL', 'trim:user:' .. user)
        else
            redis.call('SET', 'trim:user:' .. user, record, 'EX', lifetime)
        end
        redis.call('PUBLISH', channel, message)
    end
end
