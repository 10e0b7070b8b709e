-- Notices that used-token records may be gone: the marker key is not the one that the app knows (a flush), or
-- the server is not (a restart or a failover, which can keep the marker and lose later writes).
-- Value of the marker: its id, and the floor. A token issued at or before the floor is refused.

local function checkEpoch(key, epoch)
  local knownId, knownFloor, floorAfterLoss, highestCredible, refresh, knownServers =
    epoch[1], epoch[2], epoch[3], epoch[4], epoch[5], epoch[6]

  local value = try('GET', key)
  local id, storedFloor = serverTime, -1
  if type(value) == 'string' and #value == 16 then
    id, storedFloor = unpack('<dd', value)
  end
  -- One instance with a wrong clock must not lock every caller out.
  local lostBefore = max(knownFloor, storedFloor <= highestCredible and storedFloor or 0)

  local info = try('INFO', 'server')
  local label = type(info) == 'string' and string.find(info, 'run_id:', 1, true)
  local server = label and string.match(info, '%x+', label + 7) or ''
  local newServer = knownServers ~= '' and not string.find(knownServers, server, 1, true)
  if newServer or (knownId ~= 0 and id ~= knownId) then
    lostBefore = max(lostBefore, floorAfterLoss)
  end

  if refresh or lostBefore ~= storedFloor then
    call('PSETEX', key, '86400000', pack('<dd', id, lostBefore))
  end
  return id, lostBefore, server
end
