import { type AdapterState, BleError, type Link, type LinkEvents, type LinkSettings, type Transport } from 'blueproxy';
import { BluezTransport } from 'blueproxy/bluez';
import { NobleTransport } from 'blueproxy/noble';
import { delegateOptionalMembers, messageOf, toBleError } from 'blueproxy/transport';

type StateListener = (state: AdapterState, hint?: string) => void;
type Log = (message: string, peripheralId?: string) => void;

const DELEGATED_MEMBERS = {
  capabilities: true,
  recheck: true,
  scan: true,
  scanRules: true,
  rescan: true,
  choose: true,
  known: true,
  cannotCancelConnect: true,
  isPaired: true,
  unpair: true,
} as const;

/**
 * This machine's adapter, through BlueZ or noble. It has the optional members of the selected transport. The selection is
 * made in `open` by asking D-Bus, because the process list of a container does not show the host's bluetoothd.
 */
export class LocalTransport implements Transport {
  readonly #bluez = process.platform === 'linux' ? new BluezTransport() : undefined;
  readonly #noble: Transport;
  #delegate!: Transport;
  #selected: 'bluez' | 'noble' | undefined;
  /** Incremented by `close`, so that an `open` call that is pending at the time fails. */
  #generation = 0;

  /** @param allowUnconfirmedWrites - The option of `NobleTransport`. */
  constructor(allowUnconfirmedWrites: boolean) {
    this.#noble = new NobleTransport({ allowUnconfirmedWrites });
    this.#delegateTo(this.#bluez ?? this.#noble);
  }

  /** The transport that `open` has selected, even if it then failed to open. Undefined before that. */
  get selected(): 'bluez' | 'noble' | undefined {
    return this.#selected;
  }

  /**
   * Selects a transport and opens it. A call after a failure selects again.
   * @param onState - Receives each state of the selected transport, with a hint for the user if there is one.
   * @param log - Receives debug messages.
   * @throws BleError Any error of `NobleTransport.open`, whose `hint` on Linux also says why BlueZ was not selected, or
   *   `closed`.
   */
  async open(onState: StateListener, log?: Log): Promise<void> {
    const generation = this.#generation;
    this.#selected = undefined;
    const bluezFailure = this.#bluez && (await this.#tryOpenBluez(this.#bluez, onState, log));
    if (this.#generation !== generation) throw new BleError('closed', 'The transport has been closed');
    if (this.#selected) return;

    const bluezHint = bluezFailure && `BlueZ, which needs no root, is not available: ${bluezFailure}`;
    const appendBluezHint = (hint?: string): string | undefined =>
      hint && bluezHint ? `${hint.replace(/\.$/, '')}. ${bluezHint}` : (hint ?? bluezHint);
    if (bluezHint) log?.(`Using noble. ${bluezHint}`);
    this.#selected = 'noble';
    this.#delegateTo(this.#noble);
    try {
      await this.#noble.open((state, hint) => {
        onState(state, state === 'unauthorized' || state === 'unsupported' ? appendBluezHint(hint) : hint);
      }, log);
    } catch (cause) {
      const error = toBleError(cause, 'adapter-unavailable');
      if (!bluezHint || error.code === 'closed') throw error;
      const summary = error.message.slice(0, error.message.length - (error.hint?.length ?? 0)).trimEnd();
      throw new BleError(error.code, summary, { ...error, cause: error.cause, hint: appendBluezHint(error.hint) });
    }
  }

  /** Connects through the selected transport. See `Transport.connect`. */
  connect(id: string, events: LinkEvents, signal: AbortSignal, settings?: LinkSettings): Promise<Link> {
    return this.#delegate.connect(id, events, signal, settings);
  }

  /** Closes the selected transport, or cancels the selection. */
  close(): Promise<void> {
    this.#generation++;
    return this.#delegate.close();
  }

  /** Selects `bluez` if bluetoothd is running, whatever the state of its adapter. Otherwise resolves with the cause. */
  async #tryOpenBluez(bluez: BluezTransport, onState: StateListener, log?: Log): Promise<string | undefined> {
    let failure: string | undefined;
    const handleState: StateListener = (state, hint) => {
      if (bluez.isDaemonRunning) this.#selected = 'bluez';
      if (this.#selected) onState(state, hint);
      else failure = hint;
    };
    this.#delegateTo(bluez);
    await bluez.open(handleState, log).catch((error: unknown) => (failure = messageOf(error)));
    if (!this.#selected) await bluez.close();
    return failure;
  }

  #delegateTo(transport: Transport): void {
    this.#delegate = transport;
    for (const key of Object.keys(DELEGATED_MEMBERS)) Reflect.deleteProperty(this, key);
    delegateOptionalMembers<Transport>(this, transport, DELEGATED_MEMBERS);
  }
}
