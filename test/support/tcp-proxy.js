const { once } = require('node:events');
const net = require('node:net');

/** Stands between an app and a loopback port, and breaks the network on request. */
class TcpProxy {
  links = new Set();
  /** `(direction, chunk, link) => bytes to pass on, or nothing`, where direction is 'request' or 'reply'. */
  tamper = undefined;

  static async start(port) {
    const proxy = new TcpProxy();
    proxy.server = net.createServer({ noDelay: true }, (socket) => proxy.connect(socket, port));
    await once(proxy.server.listen(0, '127.0.0.1'), 'listening');
    proxy.url = `redis://127.0.0.1:${proxy.server.address().port}`;
    return proxy;
  }

  connect(app, port) {
    const redis = net.connect({ port, host: '127.0.0.1', noDelay: true });
    const link = {
      redis,
      /** Drops everything from now on, and tells neither side. */
      silent: false,
      cut: () => [app, redis].forEach((socket) => socket.destroySoon()),
      destroy: () => [app, redis].forEach((socket) => socket.destroy()),
    };
    this.links.add(link);
    for (const [direction, from, to] of [
      ['request', app, redis],
      ['reply', redis, app],
    ]) {
      from.on('data', (chunk) => {
        if (link.silent) return;
        const passed = this.tamper ? this.tamper(direction, chunk, link) : chunk;
        if (passed) to.write(passed);
      });
      from.on('error', () => {}).on('close', () => link.silent || to.destroySoon());
    }
    redis.on('close', () => link.silent || this.links.delete(link));
  }

  cutAll() {
    for (const link of this.links) link.destroy();
    this.links.clear();
  }

  async close() {
    this.cutAll();
    await once(this.server.close(), 'close');
  }
}

module.exports = { TcpProxy };
