-- sliding-window and sliding-log: hits, merged by slice of time, each counted for one window.
-- Value: blocked until, total, then 16 bytes for each entry, oldest first: time of its latest hit, count.
--
-- Lua hashes every new string, so a long one is not cut or joined until it is saved. The state is the newest
-- entry (.at and .count, which is 0 if there is none), and the older ones where they lie in .text: from the
-- position .first up to, but not including, .stop.

function families.log()
  local gauge = {}

  local function load(state, text, first)
    state.text, state.first, state.stop = text, first, #text - 15
    if first <= state.stop then
      state.at, state.count = unpack('<dd', text, state.stop)
    else
      state.used, state.count, state.stop = 0, 0, first
    end
    return state
  end

  local function slice(rule, at)
    return floor(at / rule.step)
  end

  function gauge.open(rule, value)
    local blockedUntil, total, first = 0, 0, 1
    if value then
      if #value == 0 or #value % 16 ~= 0 then
        return nil
      end
      blockedUntil, total, first = unpack('<dd', value)
      while first < #value do
        local at, count = unpack('<dd', value, first)
        if at + rule.window > now then
          break
        end
        total, first = total - count, first + 16
      end
    end
    local state = {
      used = total, blockedUntil = blockedUntil, ttl = false, save = false,
      text = '', first = 0, stop = 0, at = 0, count = 0,
    }
    return load(state, value or '', first)
  end

  function gauge.add(state, rule, amount)
    state.used = state.used + amount
    if state.count > 0 then
      local moment = now / rule.step
      if state.at / rule.step >= moment - moment % 1 then -- in this slice, or after it
        state.at, state.count = state.at > now and state.at or now, state.count + amount
        return
      end
      -- An entry from an earlier slice has not changed in this batch, so it is still in the text.
      state.stop = state.stop + 16
    end
    state.at, state.count = now, amount
  end

  function gauge.refund(state, rule, amount, chargedAt)
    local entries = sub(gauge.save(state), 17)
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
    load(state, sub(entries, 1, untouched) .. kept, 1)
  end

  function gauge.waitUntil(state, rule, level)
    local left = state.used
    if left <= level then
      return 0
    elseif level > 0 then
      for position = state.first, state.stop - 1, 16 do
        local at, count = unpack('<dd', state.text, position)
        left = left - count
        if left <= level then
          return at + rule.window - now
        end
      end
    end
    return state.at + rule.window - now
  end

  function gauge.save(state)
    if state.count == 0 then
      return pack('<dd', state.blockedUntil, 0)
    end
    local older = state.first < state.stop and sub(state.text, state.first, state.stop - 1) or ''
    return pack('<ddc0dd', state.blockedUntil, state.used, older, state.at, state.count)
  end

  return gauge
end
