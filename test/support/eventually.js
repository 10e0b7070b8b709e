const { setTimeout: sleep } = require('node:timers/promises');

/** Repeats a check until it passes, for what no reply waits for. */
async function eventually(check, timeoutMs = 5000) {
  for (const deadline = Date.now() + timeoutMs; ; await sleep(20)) {
    try {
      return await check();
    } catch (error) {
      if (Date.now() > deadline) throw error;
    }
  }
}

module.exports = { eventually };
