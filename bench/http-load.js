const { once } = require('node:events');
const net = require('node:net');
const { percentile } = require('./process');

const OK = Buffer.from('HTTP/1.1 200');
const BODY_END = '}'.charCodeAt(0);

/** Sends each token once to a loopback port, one request at a time on each connection. Any other status fails. */
async function sendTokens(port, tokens, { connections: count, header }) {
  const requests = tokens.map((token) =>
    Buffer.from(`GET /charges HTTP/1.1\r\nHost: bench\r\n${header}: ${token}\r\n\r\n`),
  );
  const latencies = [];
  const buffer = Buffer.alloc(4096);
  let next = 0;

  async function open() {
    let onData;
    const socket = net.connect({
      port,
      host: '127.0.0.1',
      noDelay: true,
      onread: { buffer, callback: (length) => onData(length) },
    });
    await once(socket, 'connect');
    return () =>
      new Promise((resolve, reject) => {
        let sentAt;
        let atStart;
        const send = () => {
          if (next === requests.length) return resolve(socket.destroy());
          [sentAt, atStart] = [performance.now(), true];
          socket.write(requests[next++]);
        };
        onData = (length) => {
          if (atStart && OK.compare(buffer, 0, OK.length) !== 0)
            return reject(new Error(`A wrong answer: ${buffer.toString('latin1', 0, length)}`));
          atStart = false;
          if (buffer[length - 1] !== BODY_END) return;
          latencies.push(performance.now() - sentAt);
          send();
        };
        socket.on('error', reject).on('end', () => reject(new Error('The server closed a connection')));
        send();
      });
  }

  const connections = await Promise.all(Array.from({ length: count }, open));
  const startedAt = performance.now();
  await Promise.all(connections.map((run) => run()));
  return {
    perSecond: (tokens.length * 1000) / (performance.now() - startedAt),
    p99Ms: percentile(latencies, 0.99),
  };
}

module.exports = { sendTokens };
