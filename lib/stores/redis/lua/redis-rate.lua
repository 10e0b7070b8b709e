-- gcra, stored as Go's redis_rate stores it: the theoretical arrival time, as text, in seconds since 2017.
-- That leaves no room for a block, so the time at which one ends has a key of its own.

function families.shared()
  local gauge = families.drip()
  local openDrip = gauge.open
  local seconds = (now - 1483228800000) / 1000

  function gauge.open(rule, value, blockKey)
    local arrival = tonumber(value or seconds)
    local block = try('GET', blockKey)
    local blockedUntil = tonumber(block or 0)
    if not arrival or not blockedUntil then
      return nil
    end
    local debt = max(0, arrival - seconds) * 1000 * rule.rate
    -- A double holds this time to about a ten-millionth of a second. Within that, mean the whole number.
    local whole = floor(debt / rule.window + 0.5) * rule.window
    debt = math.abs(debt - whole) <= rule.rate * 1.2e-4 and whole or floor(debt + 0.5)

    local state = openDrip(rule, pack('<ddd', blockedUntil, debt, now))
    state.rate, state.blockKey, state.hadBlock = rule.rate, blockKey, block
    return state
  end

  -- The key names no rate or window, so the calls of one batch may bring different ones to it.
  function gauge.convert(state, rule)
    if state.rate ~= rule.rate then
      state.debt, state.rate = state.debt * rule.rate / state.rate, rule.rate
    end
    state.used = state.debt / rule.window
    return state
  end

  function gauge.save(state)
    return format('%.17g', seconds + state.debt / state.rate / 1000)
  end

  return gauge
end
