// Each contender has a process of its own, so that none warms or spoils another's compiled code.
const { fork } = require('node:child_process');
const path = require('node:path');

/** Starts a contender. `ask` sends it a message and resolves to its answer. */
async function launch(file, args) {
  const child = fork(path.join(__dirname, file), args, {
    execArgv: process.env.PROFILE ? ['--cpu-prof'] : [],
  });
  let pending;
  const answer = () => new Promise((resolve, reject) => (pending = { resolve, reject }));
  child.on('message', (message) => pending.resolve(message));
  child.on('exit', (code) => pending.reject(new Error(`${args[0]} ended with code ${code}`)));
  return {
    ready: await answer(),
    ask: (message) => (child.send(message), answer()),
    /** Microseconds of CPU that it has used. */
    cpu: () => (child.send('cpu'), answer().then(({ user, system }) => user + system)),
    close: () => child.connected && child.disconnect(),
  };
}

/** The contender's side: says that it is ready, then answers each message. */
function serve(ready, handle) {
  process.on('message', async (message) =>
    process.send(message === 'cpu' ? process.cpuUsage() : await handle(message)),
  );
  process.on('disconnect', () => process.exit());
  process.send(ready);
}

function percentile(values, fraction) {
  return Float64Array.from(values).sort()[Math.floor((values.length - 1) * fraction)];
}

/** Keeps `inFlight` calls going until `count` are done. One in 16 is timed, to keep the clock out of the figure. */
async function drive(call, { count, inFlight }) {
  const latencies = [];
  let next = 0;
  async function loop() {
    while (next < count) {
      const i = next++;
      const sentAt = i % 16 === 0 && performance.now();
      await call(i);
      if (sentAt) latencies.push(performance.now() - sentAt);
    }
  }
  const startedAt = performance.now();
  await Promise.all(Array.from({ length: inFlight }, loop));
  return { perSecond: (count * 1000) / (performance.now() - startedAt), p99Ms: percentile(latencies, 0.99) };
}

module.exports = { launch, serve, drive, percentile };
