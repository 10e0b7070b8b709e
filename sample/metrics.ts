import { Controller, Get, Header } from '@nestjs/common';
import { SecureSocketEvents } from 'nestjs-secure-socket';
import { Counter, Gauge, Histogram, Registry } from 'prom-client';

@Controller('metrics')
export class MetricsController {
  private readonly registry = new Registry();

  constructor(events: SecureSocketEvents) {
    const registers = [this.registry];
    const requests = new Counter({
      name: 'secure_socket_requests_total',
      help: 'Requests checked, by result',
      labelNames: ['result', 'service', 'route', 'limit'],
      registers,
    });
    const seconds = new Histogram({
      name: 'secure_socket_check_seconds',
      help: 'Time taken by the checks',
      buckets: [0.001, 0.005, 0.025, 0.1, 1],
      registers,
    });
    const storeUp = new Gauge({ name: 'secure_socket_store_up', help: '0 during an outage', registers });
    storeUp.set(1);

    events.subscribe((event) => {
      if (event.type === 'store_down' || event.type === 'store_up') {
        return storeUp.set(event.type === 'store_up' ? 1 : 0);
      }
      // `service` is set only once verified. `reason` may quote a stranger, so it is no label.
      const { service = '', route, limit = '' } = event;
      requests.inc({ result: event.type === 'refused' ? event.code : 'admitted', service, route, limit });
      seconds.observe(event.durationMs / 1000);
    });
  }

  @Get()
  @Header('Content-Type', Registry.PROMETHEUS_CONTENT_TYPE)
  read(): Promise<string> {
    return this.registry.metrics();
  }
}
