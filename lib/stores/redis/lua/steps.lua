-- token-bucket and fixed-window: quota returns at the end of each window, some of it or all.
-- Value: blocked until, used, start of the current window.

function families.steps()
  local gauge = {}

  function gauge.open(rule, value)
    local blockedUntil, used, at = 0, 0, 0
    if value then
      if #value ~= 24 then
        return nil
      end
      blockedUntil, used, at = unpack('<ddd', value)
      if now - at >= rule.window then
        local windows = floor((now - at) / rule.window)
        used, at = used - windows * rule.step, at + windows * rule.window
      end
    end
    if used <= 0 then
      used, at = 0, rule.aligned and now - now % rule.window or now
    end
    return { used = used, blockedUntil = blockedUntil, at = at, ttl = false, save = false }
  end

  function gauge.add(state, _, amount)
    state.used = state.used + amount
  end

  function gauge.refund(state, rule, amount, chargedAt, usedThen)
    if chargedAt then
      local windows = max(0, ceil((state.at - chargedAt) / rule.window))
      amount = min(amount, max(0, usedThen - windows * rule.step))
    end
    state.used = max(0, state.used - amount)
  end

  function gauge.waitUntil(state, rule, level)
    if state.used <= level then
      return 0
    end
    return state.at + ceil((state.used - level) / rule.step) * rule.window - now
  end

  function gauge.save(state)
    return pack('<ddd', state.blockedUntil, state.used, state.at)
  end

  return gauge
end
