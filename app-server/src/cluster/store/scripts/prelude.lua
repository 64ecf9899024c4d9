-- Starts every script. Its first two arguments are the AS's name and its connection's number.
local me = ARGV[1]
local connection = ARGV[2]

-- An AS that is cut off for longer than this would not learn that it was replaced.
local RETIRED_SECONDS = 30 * 86400

local function has(kind, name)
    return redis.call('EXISTS', 'trim:' .. kind .. ':' .. name) == 1
end

-- From now on, every script of that AS fails.
local function retire(name)
    redis.call('SET', 'trim:deposed:' .. name, me, 'EX', RETIRED_SECONDS)
end

if has('deposed', me) then
    return redis.error_reply('DEPOSED this AS has been replaced')
end
