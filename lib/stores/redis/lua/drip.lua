-- gcra and leaky-bucket: quota returns smoothly.
-- Value: blocked until, debt, time. The debt is the units in use times the window. It falls by the rate each
-- millisecond, so whole costs stay whole numbers at any rate.

function families.drip()
  local gauge = {}
  local EPSILON = 1e-6 -- absorbs the rounding error of fractional costs

  function gauge.open(rule, value)
    local blockedUntil, debt, at = 0, 0, now
    if value then
      if #value ~= 24 then
        return nil
      end
      blockedUntil, debt, at = unpack('<ddd', value)
      if now > at then
        debt, at = debt - (now - at) * rule.rate, now
        debt = debt > 0 and debt or 0
      end
    end
    return { used = debt / rule.window, blockedUntil = blockedUntil, debt = debt, at = at, ttl = false, save = false }
  end

  function gauge.add(state, rule, amount)
    state.debt = state.debt + amount * rule.window
    state.used = state.debt / rule.window
  end

  function gauge.refund(state, rule, amount, chargedAt, usedThen)
    local credit = amount * rule.window
    if chargedAt then
      local left = usedThen * rule.window - (now - chargedAt) * rule.rate
      if left < credit - EPSILON then
        credit = max(0, left)
      end
    end
    state.debt = max(0, state.debt - credit)
    state.used = state.debt / rule.window
  end

  function gauge.waitUntil(state, rule, level)
    local excess = state.debt - level * rule.window - EPSILON
    return excess <= 0 and 0 or state.at - now + ceil(excess / rule.rate)
  end

  function gauge.save(state)
    return pack('<ddd', state.blockedUntil, state.debt, state.at)
  end

  return gauge
end
