-- sliding-window and sliding-log: hits, merged by slice of time, each counted for one window.
-- Value: blocked until, total, then 16 bytes for each entry, oldest first: time of its latest hit, count.

function families.log()
  local gauge = {}

  local function slice(rule, at)
    return floor(at / (rule.algorithm == 'sliding-log' and 1 or rule.window / 60))
  end

  function gauge.open(rule, value)
    if not value then
      return { used = 0, blockedUntil = 0, entries = '', ttl = false }
    end
    local length = #value
    if length == 0 or length % 16 ~= 0 then
      return nil
    end
    local blockedUntil, total, first = unpack('<dd', value)
    while first < length do
      local at, count = unpack('<dd', value, first)
      if at + rule.window > now then
        break
      end
      total, first = total - count, first + 16
    end
    return { used = first < length and total or 0, blockedUntil = blockedUntil, entries = sub(value, first), ttl = false }
  end

  function gauge.add(state, rule, amount)
    local entries = state.entries
    state.used = state.used + amount
    if entries ~= '' then
      local at, count = unpack('<dd', entries, #entries - 15)
      if slice(rule, at) >= slice(rule, now) then
        state.entries = sub(entries, 1, -17) .. pack('<dd', max(at, now), count + amount)
        return
      end
    end
    state.entries = entries .. pack('<dd', now, amount)
  end

  function gauge.refund(state, rule, amount, chargedAt)
    local entries = state.entries
    local untouched, kept = #entries, ''
    for position = #entries - 15, 1, -16 do
      local at, count = unpack('<dd', entries, position)
      if amount <= 0 or (chargedAt and slice(rule, at) < slice(rule, chargedAt)) then
        break
      end
      if not chargedAt or slice(rule, at) == slice(rule, chargedAt) then
        local taken = min(amount, count)
        amount, state.used = amount - taken, state.used - taken
        local rest = count > taken and pack('<dd', at, count - taken) or ''
        kept = rest .. sub(entries, position + 16, untouched) .. kept
        untouched = position - 1
      end
    end
    state.entries = sub(entries, 1, untouched) .. kept
  end

  function gauge.waitUntil(state, rule, level)
    local entries, left = state.entries, state.used
    if left <= level or entries == '' then
      return 0
    end
    local last = #entries - 15
    for position = level > 0 and 1 or last, last, 16 do
      local at, count = unpack('<dd', entries, position)
      left = left - count
      if left <= level or position == last then
        return at + rule.window - now
      end
    end
  end

  function gauge.save(state)
    return pack('<dd', state.blockedUntil, state.used) .. state.entries
  end

  return gauge
end
