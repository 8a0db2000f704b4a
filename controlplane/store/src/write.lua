-- Every write goes through here, so that only the holder of the highest term can make one.
-- Gives 0 if it is done, -1 if a whole copy is needed first, or else the term that outranks it. With
-- 'begin' and a time in microseconds, a term that has been silent for so long is given as -2 - term.
-- That form is for a writer that began without Redis. It never displaces a gateway that is alive, and
-- with one more argument not a dead one either.
local head, records, log, staged = KEYS[1], KEYS[2], KEYS[3], KEYS[4]
local verb, term, owner, number = ARGV[1], tonumber(ARGV[2]), ARGV[3], tonumber(ARGV[4])
-- How many commits the writer's own store has had.
local commits = ARGV[5]
local known = redis.call('HMGET', head, 'fence', 'owner', 'term', 'number', 'seen', 'writer', 'commits',
  'period_began', 'last_period')
local time = redis.call('TIME')
local now = time[1] .. string.format('%06d', time[2])
local fence = tonumber(known[1]) or 0
local is_unclaimed = verb == 'begin' and ARGV[6]
local is_dead = is_unclaimed and now - (known[5] or 0) > tonumber(ARGV[6])
if is_unclaimed and fence > 0 and known[2] ~= owner and (ARGV[7] or not is_dead) then
  return fence
elseif fence > term or (fence == term and known[2] ~= owner) then
  return is_dead and -2 - fence or fence
end
redis.call('HSET', head, 'fence', ARGV[2], 'owner', owner, 'seen', now)

local function put(hash, first, last)
  for at = first, last, 2 do
    redis.call('HSET', hash, ARGV[at], ARGV[at + 1])
  end
end

if verb == 'begin' then
  redis.call('UNLINK', staged)
  return 0
elseif verb == 'resign' then
  -- It names the last write, so any later one takes it back.
  redis.call('HSET', head, 'resigned', ARGV[2] .. '-' .. ARGV[4])
  return 0
elseif verb == 'continue' then
  -- ARGV: the id of the last write, or else the writer's count of commits when it made that write.
  local last = known[3] and known[3] .. '-' .. known[4]
  if not last or (last ~= ARGV[6] and (known[6] ~= owner or known[7] ~= ARGV[6])) then
    return -1
  end
  redis.call('XADD', log, ARGV[2] .. '-' .. ARGV[4], 'after', last)
elseif verb == 'stage' then
  put(staged, 6, #ARGV)
  return 0
elseif verb == 'replace' then
  -- ARGV: the format, and how many records were staged.
  if redis.call('HLEN', staged) ~= tonumber(ARGV[7]) then
    return -1
  end
  redis.call('UNLINK', records, log)
  if ARGV[7] ~= '0' then
    redis.call('RENAME', staged, records)
  end
  redis.call('HSET', head, 'format', ARGV[6])
  redis.call('XADD', log, ARGV[2] .. '-' .. ARGV[4], 'batch', '')
else
  -- ARGV: the batch, how many keys it deletes, those keys, and then keys with their values.
  if tonumber(known[3]) == term and tonumber(known[4]) == number then
    -- Its reply was lost, and it has come again.
    return 0
  elseif tonumber(known[3]) ~= term or tonumber(known[4]) ~= number - 1 then
    return -1
  end
  -- The log holds this period of 15 s and the last, which lets a standby finish a whole copy.
  local this_period = redis.call('HINCRBY', head, 'this_period', 1)
  local kept = math.max(1000, this_period + (known[9] or 0))
  if now - (known[8] or 0) > 15000000 then
    redis.call('HSET', head, 'period_began', now, 'last_period', this_period, 'this_period', 0)
  end
  redis.call('XADD', log, 'MAXLEN', '~', kept, ARGV[2] .. '-' .. ARGV[4], 'batch', ARGV[6])
  local deleted = 7 + tonumber(ARGV[7])
  for at = 8, deleted do
    redis.call('HDEL', records, ARGV[at])
  end
  put(records, deleted + 1, #ARGV)
end
redis.call('HSET', head, 'term', ARGV[2], 'number', ARGV[4], 'at', now, 'writer', owner, 'commits', commits)
return 0
