const { redisBinary } = require('./redis-binary');

module.exports = () => {
  // The tests start every server that they use, and must not find the developer's own.
  for (const name of ['REDIS_URL', 'REDIS_HOST', 'REDIS_PORT', 'REDIS_PASSWORD']) delete process.env[name];
  try {
    redisBinary();
  } catch (error) {
    console.error(`\n${error.message}`);
    process.exit(1);
  }
};
