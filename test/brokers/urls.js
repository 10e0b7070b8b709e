// The brokers of this machine. Each test uses queues and subjects with names of its own.
module.exports = {
  RABBITMQ_URL: process.env.TEST_RABBITMQ_URL ?? 'amqp://127.0.0.1:5672',
  NATS_URL: process.env.TEST_NATS_URL ?? 'nats://127.0.0.1:4222',
  MQTT_URL: process.env.TEST_MQTT_URL ?? 'mqtt://127.0.0.1:1883',
};
