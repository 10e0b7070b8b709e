const { Cluster, Redis } = require('ioredis');

/** The ioredis client of a peer, whose name says whether it autopipelines. */
function peerClient(name, url, cluster) {
  const options = { enableAutoPipelining: name.endsWith('autopipelined') };
  return cluster ? new Cluster([url], options) : new Redis(url, options);
}

module.exports = { peerClient };
