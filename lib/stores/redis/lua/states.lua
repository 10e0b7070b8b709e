-- Reads each key once for the whole batch, and writes each changed key once at the end.
-- A changed state has a .ttl: the milliseconds until it stops mattering.

local states = {}

-- Returns nil if the key holds something that is not ours. With `blank`, starts from nothing.
local function openState(meter, blank)
  local key, gauge = meter.key, meter.gauge
  local state = states[key]
  if state and not blank then
    return meter.blockKey and gauge.convert(state, meter) or state
  end
  local value = not blank and try('GET', key)
  state = not (value and value.err) and gauge.open(meter, value, meter.blockKey)
  -- Text of just the right length unpacks too, but not to a time.
  local blockedUntil = state and state.blockedUntil
  if not state or (blockedUntil ~= 0 and (blockedUntil % 1 ~= 0 or blockedUntil > 2 ^ 53)) then
    return nil
  end
  if blank then
    state.blockedUntil = 0
  end
  states[key], state.save = state, gauge.save
  return state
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
  for key, state in pairs(states) do
    if state.ttl then
      write(key, state.save(state), state.ttl)
      if state.blockKey and (state.hadBlock or state.blockedUntil > now) then
        write(state.blockKey, state.blockedUntil, state.blockedUntil - now)
      end
    end
  end
end
