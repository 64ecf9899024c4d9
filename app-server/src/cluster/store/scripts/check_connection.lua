-- Refuses a connection that is not the AS's latest, or that Redis has forgotten.
if redis.call('HGET', 'trim:nodes', me) ~= connection then
    return redis.error_reply('STALE the keys of this AS were lost')
end
