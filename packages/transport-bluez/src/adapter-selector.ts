import { basename } from 'node:path';
import type { AdapterState } from 'blueproxy';
import { canonicalId } from 'blueproxy/transport';
import { HINTS, formatUnknownAdapterHint, getPowerHint } from './error-hints.ts';
import type { DaemonStatus } from './system-monitor.ts';

/** Selects one transport's adapter, and derives the adapter state. */
export class AdapterSelector {
  #path?: string;
  /** An adapter that disappeared is likely to return, so it is reported as powered off and callers can wait for it. */
  #missingAdapterState: AdapterState = 'unsupported';
  readonly #requestedAdapter: string | undefined;

  constructor(requestedAdapter: string | undefined) {
    this.#requestedAdapter = requestedAdapter;
  }

  /** Prefers a powered adapter, and among equal candidates the one that is already selected. */
  select(status: DaemonStatus): { state: AdapterState; hint?: string; path?: string } {
    if (!status.daemon)
      return { state: status.isDenied ? 'unauthorized' : this.#missingAdapterState, hint: status.hint };
    const requested = this.#requestedAdapter;
    const adapters = status.daemon.objects
      .listDescendants('/org/bluez', 'Adapter1')
      .filter(([, { Roles }]) => Roles?.includes('central') ?? true);
    const matching = adapters.filter(
      ([path, { Address }]) =>
        !requested || basename(path) === requested || canonicalId(Address) === canonicalId(requested),
    );
    const powered = matching.filter(([, { Powered }]) => Powered);
    const candidates = powered.length > 0 ? powered : matching;
    const [path, adapter] = candidates.find(([candidatePath]) => candidatePath === this.#path) ?? candidates[0] ?? [];
    this.#path = path;
    if (!path || !adapter) {
      const hint = requested ? formatUnknownAdapterHint(requested, adapters) : HINTS.noAdapter;
      return { state: this.#missingAdapterState, hint };
    }
    this.#missingAdapterState = 'poweredOff';
    return adapter.Powered
      ? { state: 'poweredOn', path }
      : { state: 'poweredOff', hint: getPowerHint(path, adapter), path };
  }
}
