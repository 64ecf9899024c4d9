-- Gives up the lease, so that the others take this AS's calls at once.
retire(me)
redis.call('DEL', 'trim:alive:' .. me)
if not has('calls', me) then
    redis.call('HDEL', 'trim:nodes', me)
end
