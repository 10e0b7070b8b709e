-- Reads each key once for the whole batch, and writes each changed key once at the end.

local states, changed, changedCount = {}, {}, 0

-- Returns nil if the key holds something that is not ours. With `blank`, starts from nothing.
local function openState(rule, key, blockKey, blank)
  local state = states[key]
  if state and not blank then
    return blockKey and rule.gauge.convert(state, rule) or state
  end
  local value = not blank and try('GET', key)
  state = type(value) ~= 'table' and rule.gauge.open(rule, value, blockKey)
  -- Text of just the right length unpacks too, but not to a time.
  if not state or state.blockedUntil % 1 ~= 0 or state.blockedUntil > 2 ^ 53 then
    return nil
  end
  if blank then
    state.blockedUntil = 0
  end
  states[key] = state
  return state
end

-- Marks the state to be written, and kept for `ttl` milliseconds: until it stops mattering.
local function keepState(state, rule, key, ttl)
  if not state.ttl then
    changed[changedCount + 1], changed[changedCount + 2] = key, rule.gauge
    changedCount = changedCount + 2
  end
  state.ttl = ttl
end

local function write(key, value, ttl)
  if ttl > 0 then
    -- Redis's own conversion of a number takes as long as a GET.
    call('PSETEX', key, format('%d', ttl < 1e15 and ttl + expirySlack or 1e15), value)
  else
    call('DEL', key)
  end
end

local function writeStates()
  for i = 1, changedCount, 2 do
    local key = changed[i]
    local state = states[key]
    write(key, changed[i + 1].save(state), state.ttl or 0)
    if state.blockKey and (state.hadBlock or state.blockedUntil > now) then
      write(state.blockKey, state.blockedUntil, state.blockedUntil - now)
    end
  end
end
