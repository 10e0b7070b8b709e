import type { Meter } from '../stores/store';
import type { Leases } from './leases';

/** The slots that one call has taken. */
export class Lease {
  private state:
    { readonly name: 'kept' | 'released' } | { readonly name: 'lapsing'; readonly since: number } = {
    name: 'kept',
  };

  constructor(
    private readonly meters: readonly Meter[],
    private readonly leases: Leases,
  ) {
    leases.renewing(meters, true);
  }

  /** Whether others may have been given its slots. */
  get isLost(): boolean {
    const { state } = this;
    if (state.name !== 'lapsing') return state.name === 'released';
    return this.meters.some(({ budget }) => this.leases.clock.now() - state.since > budget.windowMs / 2);
  }

  /** Whether the slots are renewed. If not, they last to the end of their lease. */
  keep(renewed: boolean): void {
    if (this.state.name === 'released' || renewed === (this.state.name === 'kept')) return;
    this.state = renewed ? { name: 'kept' } : { name: 'lapsing', since: this.leases.clock.now() };
    this.leases.renewing(this.meters, renewed);
  }

  /** Frees them, once. Never rejects. */
  release(): Promise<void> {
    if (this.state.name === 'released') return Promise.resolve();
    this.state = { name: 'released' };
    this.leases.renewing(this.meters, false);
    return this.leases.send('refund', this.meters);
  }

  /** Gives these up, and asks for as many again. Nothing if there is no room. */
  async retake(): Promise<Lease | undefined> {
    await this.release();
    return this.leases.take(this.meters.map((meter) => ({ ...meter, receipt: undefined })));
  }
}
