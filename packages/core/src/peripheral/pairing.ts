import type { CentralContext } from '../adapter/context.ts';
import type { Connection } from '../att-client/connection.ts';
import type { JobState } from '../att-client/job-state.ts';
import { Job } from '../att-client/job.ts';
import type { Target } from '../att-client/target.ts';
import type { ConnectionManager } from '../connection/connection-manager.ts';
import type { Characteristic } from '../definitions/characteristic.ts';
import { readValue } from '../gatt/read-write.ts';
import { createCallError } from '../operations/call-errors.ts';
import type { Call } from '../operations/call.ts';
import type { PeripheralContext } from '../operations/scope.ts';
import type { PairingAgent } from '../transport/pairing-agent.ts';
import type { Transport } from '../transport/transport.ts';
import { onAbort } from '../util/abort.ts';
import { type CallOptions, validateCallOptions } from '../util/deadline.ts';
import { BleError, type BleErrorDetails, ignore, toBleError, copyErrorWithDetails } from '../util/errors.ts';
import { checkPrompts } from './link-options.ts';
import { createPromptAgent } from './prompt-agent.ts';
import type { LinkOptions, PairingPrompts, PeripheralProxy } from './types.ts';

/** The user may have to find the device, and read or enter a passkey. */
const DEFAULT_PAIRING_TIMEOUT_MS = 60_000;
const PAIR_ACTION = 'Pairing with';
const SYSTEM_SETTINGS_HINT = "Remove the device in the system's Bluetooth settings";
const BY_READING_HINT = 'Name a protected characteristic in byReading';
const STALE_BOND_HINT = 'The device has lost the bond, or requires a stronger one: unpair, and pair again';

/**
 * The ids of the devices whose bond was created without the required prompt, and has not been removed. They are kept by
 * transport, because an unused peripheral is garbage-collected.
 */
const rejectedBondIdsByTransport = /* @__PURE__ */ new WeakMap<Transport, Set<string>>();

/** The part of `PeripheralState` that pairing uses. */
export interface PairingHost extends PeripheralContext {
  readonly peripheral: PeripheralProxy;
  readonly central: CentralContext;
  readonly connectionManager: ConnectionManager;
  readonly linkOptions: LinkOptions;
  /** The sum of the timeouts of the `onDisconnecting` tasks, in milliseconds. */
  readonly disconnectTasksTimeoutMs: number;
  /** Set by `PairingManager` while it removes the bond. Connection attempts wait for it. */
  pendingBondRemoval?: Promise<void>;
}

/** The validated arguments of one `pair` call. */
interface PairRequest {
  /** Undefined if the call gave no prompt. Otherwise the pairing must use one of them. */
  readonly requiredPrompts: PairingPrompts | undefined;
  /** The `byReading` characteristic. */
  readonly protectedTarget: Target | undefined;
}

/**
 * Creates and removes one peripheral's bond. Pairing can start in three ways: the application calls `pair`, the device
 * rejects a request (`pairOnDemand`), or the platform pairs by itself (`createPlatformAgent`).
 *
 * Invariants:
 * - This class never pairs while the transport reports a bond.
 * - If `pair` is given a prompt and a new bond is created without any prompt, the call fails and the bond is removed.
 *   Platforms that show a system dialog are exempt. `unpair` is the only other way in which a bond is removed.
 * - If that bond cannot be removed, it satisfies no later `pair` call that has a prompt.
 * - A write whose call fails during pairing is not applied afterwards.
 * - No connection attempt starts while the bond is being removed.
 */
export class PairingManager {
  /** The most recent `pair` call that has prompts, while it is pending. */
  #pendingPairCall?: { readonly prompts: PairingPrompts; readonly job: Job; hasPrompted?: boolean };
  /** Whether the pairing that is in progress, or else the latest one, has requested a prompt, whoever started it. */
  #hasPrompted = false;
  /** The number of prompts that are open for a pairing that the platform has started. */
  #openPlatformPromptCount = 0;
  readonly #host: PairingHost;

  constructor(host: PairingHost) {
    this.#host = host;
  }

  isPaired(options: CallOptions): Promise<boolean> {
    const { id, central } = this.#host;
    return this.#runAdapterCall('Looking for a bond with', options, async () => {
      if (!central.transport.isPaired) throw createUnsupportedError('report whether a device is paired');
      const isPaired = await central.transport.isPaired(id);
      if (!isPaired) this.#rejectedBondIds.delete(id);
      return isPaired;
    });
  }

  unpair(options: CallOptions): Promise<void> {
    const { connectionManager, central, disconnectTasksTimeoutMs } = this.#host;
    const disconnect = (): Promise<void> =>
      connectionManager.disconnect(new BleError('disconnected', 'The application unpaired the device'));
    const removeBond = async (signal: AbortSignal): Promise<void> => {
      if (!central.transport.unpair) throw createUnsupportedError('unpair', { hint: SYSTEM_SETTINGS_HINT });
      await this.#removeBond(signal, disconnect);
    };
    return this.#runAdapterCall('Unpairing', options, removeBond, disconnectTasksTimeoutMs);
  }

  /** Checks for a bond without connecting, and otherwise queues the pairing. Both steps share one timeout. */
  async pair(options: CallOptions & PairingPrompts & { byReading?: Characteristic }): Promise<void> {
    const deadline = performance.now() + validateCallOptions(options, DEFAULT_PAIRING_TIMEOUT_MS);
    const getRemainingOptions = (): CallOptions => ({
      ...options,
      timeout: Math.max(0, Math.round(deadline - performance.now())),
    });
    const prompts = checkPrompts(options);
    const request: PairRequest = {
      requiredPrompts: Object.values(prompts).some(Boolean) ? prompts : undefined,
      protectedTarget: options.byReading && this.#host.getTarget(options.byReading),
    };

    const isSatisfied = await this.#runAdapterCall(PAIR_ACTION, getRemainingOptions(), async () => {
      const hasBond = await this.#hasBond();
      // A pending call may still reject a new bond.
      const isRejectionPending = this.#pendingPairCall !== undefined && !this.#hasPrompted;
      const isRejected = isRejectionPending || this.#rejectedBondIds.has(this.#host.id);
      return hasBond && !(request.requiredPrompts && isRejected);
    });
    if (isSatisfied) return;
    // Without a link no pairing is in progress, so an earlier prompt says nothing about the next bond.
    if (this.#host.connectionManager.publicState === 'disconnected') this.#hasPrompted = false;

    await this.#host.rootScope.startCall({ action: PAIR_ACTION }, getRemainingOptions(), (call) => {
      const job: Job = new Job('task', (connection) => this.#runPairJob(connection, call, job, request));
      call.enqueueJob(job);
      // The device may start pairing as soon as it is connected, before the job runs. That pairing uses these prompts.
      if (request.requiredPrompts) this.#pendingPairCall = { prompts, job };
      call.settleCallbacks.push(() => {
        if (this.#pendingPairCall?.job === job) this.#pendingPairCall = undefined;
      });
    });
  }

  /**
   * Pairs because a request of `job` failed with `pairing-required`. If it resolves, the request is sent again. If
   * pairing is not configured, not possible or not safe, it rejects with `requestError`.
   */
  async pairOnDemand(connection: Connection, job: JobState, requestError: BleError): Promise<void> {
    const { link } = connection;
    const prompts = this.#host.linkOptions.pairing;
    // Pairing again would replace the existing bond on some platforms, which an impersonating device could exploit.
    if (await this.#hasBond().catch(ignore)) {
      const { reason = 'stale-bond', hint = STALE_BOND_HINT } = requestError;
      throw copyErrorWithDetails(requestError, { reason, hint });
    }
    const canPair = link.pair && !link.pairsByItself;
    // Only an ATT error response proves that the device has not acted on the request, so that it is safe to repeat.
    const isSafeToRepeat = requestError.attCode !== undefined;
    if (!prompts || !canPair || !isSafeToRepeat) throw requestError;
    await this.#pairOnLink(connection, job, prompts);
  }

  /**
   * Returns the agent for a pairing that the platform starts by itself, when the device requests security or rejects a
   * request. The prompts of a pending `pair` call take precedence over the `pairing` link option. Undefined if neither
   * exists.
   */
  createPlatformAgent(): PairingAgent | undefined {
    const { connectionManager, linkOptions, peripheral } = this.#host;
    const pairCall = this.#pendingPairCall;
    const prompts = pairCall?.prompts ?? linkOptions.pairing;
    if (!prompts) return undefined;
    return createPromptAgent(prompts, {
      peripheral,
      getCancelSignals: () => {
        const { connection } = connectionManager;
        return [pairCall?.job.signal, connection?.inFlightJob?.signal, connection?.signal];
      },
      onPrompt: () => {
        this.#hasPrompted = true;
        this.#openPlatformPromptCount++;
        if (pairCall) pairCall.hasPrompted = true;
        this.#disconnectIfWriteIsAbandoned();
      },
      onPromptEnd: () => this.#openPlatformPromptCount--,
    });
  }

  get #rejectedBondIds(): Set<string> {
    const { transport } = this.#host.central;
    const ids = rejectedBondIdsByTransport.get(transport) ?? new Set();
    rejectedBondIdsByTransport.set(transport, ids);
    return ids;
  }

  async #runPairJob(connection: Connection, call: Call, job: Job, request: PairRequest): Promise<void> {
    const { link } = connection;
    const { requiredPrompts, protectedTarget } = request;
    const isPromptRequired = (): boolean => requiredPrompts !== undefined && !link.hasSystemDialog;
    const wasPromptSkipped = (): boolean => isPromptRequired() && !this.#hasPrompted;

    if (!link.pair) {
      // This platform would silently pair by Just Works instead of using the prompt.
      if (isPromptRequired()) throw createUnsupportedError('pair with a prompt');
      return this.#pairByReading(connection, job, protectedTarget);
    }
    try {
      // An earlier call may have created a bond meanwhile, or the device may have paired as soon as it was connected.
      const hasBond = await this.#hasBond();
      if (!hasBond) await this.#pairOnLink(connection, job, requiredPrompts ?? this.#host.linkOptions.pairing ?? {});
    } catch (error) {
      // A device can bond and disconnect at once. Despite the error, that leaves a bond which the next `pair` would
      // trust.
      const hasUnauthenticatedBond = wasPromptSkipped() && (await this.#hasBond());
      if (!hasUnauthenticatedBond) throw error;
    }
    if (wasPromptSkipped()) await this.#rejectUnauthenticatedBond(connection, call, job);
  }

  /** Calls the transport's `link.pair`, and cancels it if the connection ends or `job` loses its last caller. */
  async #pairOnLink(connection: Connection, job: JobState, prompts: PairingPrompts): Promise<void> {
    const pairingController = new AbortController();
    const { signal } = pairingController;
    const endPairing = (): void => pairingController.abort(new BleError('aborted', 'The pairing has ended'));
    for (const cancelSignal of [connection.signal, job.signal]) {
      const removeAbortListener = onAbort(cancelSignal, endPairing);
      onAbort(signal, removeAbortListener);
    }
    let promptError: BleError | undefined;
    const agent = createPromptAgent(prompts, {
      peripheral: this.#host.peripheral,
      getCancelSignals: () => [signal],
      onPrompt: () => {
        this.#hasPrompted = true;
      },
      onPromptError: (error) => {
        promptError = error;
      },
    });
    job.isWaitingForUser = true;
    // `link.pair` joins a pairing that the device has already started, so the prompt of that pairing still counts.
    const pairCall = this.#pendingPairCall;
    this.#hasPrompted = this.#openPlatformPromptCount > 0 || (pairCall?.job === job && pairCall.hasPrompted === true);
    try {
      const sendPair = (): Promise<void> => connection.link.pair!(agent, signal);
      await connection.sendRequest(job, { operation: 'pair', shouldSkipPairing: true }, sendPair);
    } catch (error) {
      endPairing();
      // The prompt of a failed pairing must not vouch for a bond that the platform creates later.
      if (!(await this.#hasBond().catch(ignore))) this.#hasPrompted = false;
      throw promptError ?? error;
    } finally {
      job.isWaitingForUser = false;
      // This also closes any dialog that is still open.
      endPairing();
    }
  }

  /** Makes a platform that has no `link.pair` pair by itself, by reading a characteristic that requires a bond. */
  async #pairByReading(connection: Connection, job: Job, protectedTarget?: Target): Promise<void> {
    if (!protectedTarget)
      throw createUnsupportedError('start pairing', { reason: 'no-pairing-api', hint: BY_READING_HINT });
    job.isWaitingForUser = true;
    await readValue(connection, job, protectedTarget).catch((error: BleError) => {
      throw error.code === 'pairing-required' ? new BleError('pairing-failed', error.message, error) : error;
    });
  }

  /**
   * After it has paired, the platform repeats a rejected write by itself, and the user may complete the pairing on the
   * device. If the write's call fails before that, only closing the link prevents the write from being applied.
   */
  #disconnectIfWriteIsAbandoned(): void {
    const { connectionManager } = this.#host;
    const { connection } = connectionManager;
    const job = connection?.inFlightJob;
    if (!connection || job?.kind !== 'write') return;
    onAbort(job.signal, () => {
      if (connection.inFlightJob !== job) return;
      connectionManager.resetConnection(connection, 'a write was cancelled during pairing', undefined);
      // A normal close would wait for this request.
      connectionManager.abortTeardown();
    });
  }

  /**
   * Removes a bond that was created without the required prompt, and fails `call`. Any device can pair by Just Works.
   */
  async #rejectUnauthenticatedBond(connection: Connection, call: Call, job: Job): Promise<void> {
    const { id, connectionManager, central } = this.#host;
    this.#rejectedBondIds.add(id);
    // The disconnection below must neither fail the call nor requeue its job.
    call.survivesDisconnect = true;
    job.maybeSent = true;
    const disconnect = (): Promise<void> | undefined => {
      connectionManager.resetConnection(connection, 'its bond is being removed', undefined);
      return connectionManager.closePromise;
    };
    const failCall = (outcome: string, details?: BleErrorDetails): void => {
      const message = `The device paired without the prompt, and ${outcome}`;
      call.fail(new BleError('pairing-failed', message, { reason: 'prompt-skipped', ...details }));
    };
    // The call's own deadline or signal must not interrupt the removal, so only closing the central does.
    await this.#removeBond(central.adapter.lifetime, disconnect).then(
      () => failCall('the bond was removed'),
      (cause: unknown) => failCall('the bond could not be removed', { cause, hint: SYSTEM_SETTINGS_HINT }),
    );
  }

  /**
   * Disconnects, and then removes the bond. Connection attempts wait meanwhile, or they would encrypt with that bond.
   */
  async #removeBond(signal: AbortSignal, disconnect: () => Promise<void> | undefined): Promise<void> {
    const host = this.#host;
    const { transport } = host.central;
    let resolveRemoval = ignore;
    const removal = new Promise<void>((resolve) => {
      resolveRemoval = resolve;
    });
    host.pendingBondRemoval = removal;
    const unblockConnections = (): void => {
      // A concurrent removal may have replaced it.
      if (host.pendingBondRemoval === removal) host.pendingBondRemoval = undefined;
      resolveRemoval();
    };
    const removeAbortListener = onAbort(signal, unblockConnections);
    try {
      await disconnect()?.catch(ignore);
      if (signal.aborted) throw signal.reason;
      if (!transport.unpair) throw createUnsupportedError('unpair');
      await transport.unpair(host.id, signal);
      this.#rejectedBondIds.delete(host.id);
    } finally {
      removeAbortListener();
      unblockConnections();
    }
  }

  /** Returns false if there is no bond, and also if the transport cannot report bonds. */
  async #hasBond(): Promise<boolean> {
    const { id, central } = this.#host;
    const isPaired = await central.transport.isPaired?.(id).catch((error: BleError) => {
      // A pool reports 'bond-unknown' for an adapter that is down, which the link does not use.
      if (error.code !== 'unsupported' && error.reason !== 'bond-unknown') throw error;
    });
    if (isPaired === false) this.#rejectedBondIds.delete(id);
    return isPaired === true;
  }

  /**
   * Runs a transport operation that needs the adapter but no link, and so bypasses the operation queue.
   *
   * @param extraTimeMs - Added to the default timeout, which is `timeouts.operation`.
   */
  async #runAdapterCall<T>(
    action: string,
    options: CallOptions,
    operation: (signal: AbortSignal) => Promise<T>,
    extraTimeMs = 0,
  ): Promise<T> {
    const { central, timeouts } = this.#host;
    try {
      return await central.adapter.runOperation(
        'The call',
        options,
        timeouts.operation + extraTimeMs,
        async (signal) => {
          await central.adapter.ensureReady(signal);
          return operation(signal);
        },
      );
    } catch (error) {
      throw createCallError(this.#host, { action }, toBleError(error, 'refused'));
    }
  }
}

function createUnsupportedError(action: string, details?: BleErrorDetails): BleError {
  return new BleError('unsupported', `This platform cannot ${action}`, details);
}
