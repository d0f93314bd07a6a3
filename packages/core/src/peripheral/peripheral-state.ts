import type { CentralContext } from '../adapter/context.ts';
import type { Timeouts } from '../adapter/policy.ts';
import { Connection } from '../att-client/connection.ts';
import { type Job, createInternalJob } from '../att-client/job.ts';
import { OperationQueue } from '../att-client/operation-queue.ts';
import { type Target, createTarget } from '../att-client/target.ts';
import type { ConnectionDelegate } from '../att-client/types.ts';
import { ValueCache } from '../att-client/value-cache.ts';
import { ConnectionManager } from '../connection/connection-manager.ts';
import { type ConnectionManagerDelegate, type DisconnectOptions, RETAIN_UNSENT_CALLS } from '../connection/types.ts';
import type { Characteristic } from '../definitions/characteristic.ts';
import type { Call } from '../operations/call.ts';
import { type PeripheralContext, Scope, openTaskScope } from '../operations/scope.ts';
import type { Subscriber } from '../operations/subscriber.ts';
import { Subscriptions } from '../operations/subscriptions.ts';
import { type ScopedTask, enqueueClosingTask, enqueueTask } from '../operations/task.ts';
import type { Link, LinkSettings } from '../transport/link.ts';
import type { PairingAgent } from '../transport/pairing-agent.ts';
import { onAbort } from '../util/abort.ts';
import type { ErrorHandler } from '../util/emitter.ts';
import { BleError, type Phase, ignore, messageOf } from '../util/errors.ts';
import type { Cleanup } from '../util/timer.ts';
import { type PairingHost, PairingManager } from './pairing.ts';
import type { LinkOptions, PeripheralProxy } from './types.ts';

/** The callbacks through which the state reaches the public `Peripheral` object, mostly to emit its events. */
export interface PeripheralCallbacks {
  getLabel(): string;
  onConnectionEvent: ConnectionManagerDelegate['emitEvent'];
  onServicesChanged(): void;
  onTraffic: ConnectionDelegate['onTraffic'];
}

/**
 * Owns everything of a peripheral that outlives a connection: the root queue and scope with their pending calls, the
 * subscriptions, the cached values, the `onConnect` and `onDisconnecting` tasks, and the link options.
 *
 * The `ConnectionManager` decides when a link starts and ends. As its delegate, this class attaches that state to each
 * new connection (`initializeConnection`) and detaches it again (`handleDisconnect`). The three interfaces that it
 * implements document their members.
 *
 * Invariants:
 * - On a new connection, the `onConnect` tasks run first, then subscriptions are restored, and only then do queued
 *   calls run.
 * - On a link that is closed on request, the `onUnsubscribing` tasks run, then the `onDisconnecting` tasks, and no
 *   other call.
 * - After a disconnection, a call is retried on the next connection only if it cannot have changed the device.
 */
export class PeripheralState implements PeripheralContext, ConnectionManagerDelegate, PairingHost {
  readonly id: string;
  readonly peripheral: PeripheralProxy;
  readonly central: CentralContext;
  readonly queue = new OperationQueue();
  readonly cache = new ValueCache();
  readonly subscriptions = new Subscriptions();
  readonly pairingManager = new PairingManager(this);
  readonly connectionManager: ConnectionManager;
  readonly rootScope: Scope;
  readonly timeouts: Timeouts;
  readonly reportError: ErrorHandler;
  readonly log?: (message: string) => void;
  readonly getLabel: PeripheralCallbacks['getLabel'];
  readonly emitEvent: PeripheralCallbacks['onConnectionEvent'];
  linkOptions: LinkOptions;
  pendingBondRemoval?: Promise<void>;
  runningTaskCount = 0;
  requestedDisconnectCount = 0;
  /** On the monotonic clock. */
  #lastDisconnectedAt = -Infinity;
  readonly #targets = new WeakMap<Characteristic, Target>();
  /** The `onConnect` tasks in order of registration, each with its timeout in milliseconds. */
  readonly #connectTasks = new Map<ScopedTask, number>();
  /** Likewise, the `onDisconnecting` tasks. */
  readonly #disconnectTasks = new Map<ScopedTask, number>();
  /** True while the queue and the subscriptions stay attached to a connection that is closing. */
  #isRunningClosingTasks = false;
  readonly #defaultLinkOptions: LinkOptions;
  readonly #callbacks: PeripheralCallbacks;

  constructor(
    peripheral: PeripheralProxy,
    central: CentralContext,
    defaultLinkOptions: LinkOptions,
    callbacks: PeripheralCallbacks,
  ) {
    const { log } = central;
    this.id = peripheral.id;
    this.peripheral = peripheral;
    this.central = central;
    this.timeouts = central.policy.timeouts;
    this.reportError = central.reportError;
    this.log = log && ((message) => log(message, this.id));
    this.getLabel = callbacks.getLabel;
    this.emitEvent = callbacks.onConnectionEvent;
    this.linkOptions = defaultLinkOptions;
    this.#defaultLinkOptions = defaultLinkOptions;
    this.#callbacks = callbacks;
    this.connectionManager = new ConnectionManager(central, this);
    this.rootScope = new Scope(this, this.queue, central.adapter.lifetime);
  }

  get hasWaitingCalls(): boolean {
    return this.queue.hasWaitingCalls;
  }

  get isBusy(): boolean {
    return this.rootScope.pendingCalls.size > 0 || this.runningTaskCount + this.subscriptions.pendingStopTaskCount > 0;
  }

  /** The time since the last link ended: 0 while one is open or initializing, and `Infinity` if there never was one. */
  get timeSinceDisconnectMs(): number {
    return this.connectionManager.connection ? 0 : performance.now() - this.#lastDisconnectedAt;
  }

  /** True if discarding this object would lose nothing but cached values. */
  get isEvictable(): boolean {
    const { publicState, isClosing } = this.connectionManager;
    const isInactive = publicState === 'disconnected' && !isClosing && !this.isBusy;
    const isConfigured =
      this.#connectTasks.size + this.#disconnectTasks.size > 0 || this.linkOptions !== this.#defaultLinkOptions;
    return isInactive && !isConfigured;
  }

  /** The link options without the pairing prompts, so that a passkey is not passed to `transport.connect`. */
  get linkSettings(): LinkSettings {
    const { pairing: _, ...settings } = this.linkOptions;
    return settings;
  }

  get disconnectTasksTimeoutMs(): number {
    return [...this.#disconnectTasks.values()].reduce((sum, timeoutMs) => sum + timeoutMs, 0);
  }

  getTarget(definition: Characteristic): Target {
    const target = this.#targets.get(definition) ?? createTarget(definition);
    this.#targets.set(definition, target);
    return target;
  }

  getPairingAgent(): PairingAgent | undefined {
    return this.pairingManager.createPlatformAgent();
  }

  /** Merges validated options, and applies a new connection priority to the current link. */
  updateLinkOptions(options: LinkOptions): void {
    const previousPriority = this.linkOptions.connectionPriority;
    this.linkOptions = { ...this.linkOptions, ...options };
    if (this.linkOptions.connectionPriority === previousPriority) return;
    const { connection, publicState, phase } = this.connectionManager;
    // A connect that is in progress was given the previous priority, so its link needs the request too.
    const isConnecting = phase === 'connect' && publicState !== 'disconnected';
    if (!connection && !isConnecting) return;
    this.#enqueueBestEffortRequest('set priority', async (link) =>
      link.setPriority?.(this.linkOptions.connectionPriority ?? 'balanced'),
    );
  }

  /** Registers an `onConnect` task, and also queues it if a link is open. Returns the function that unregisters it. */
  addConnectTask(task: ScopedTask, timeoutMs: number): Cleanup {
    this.#connectTasks.set(task, timeoutMs);
    if (this.connectionManager.connection) this.queue.addJob(this.#createInitializationJob([task]));
    return () => {
      this.#connectTasks.delete(task);
    };
  }

  /** Registers an `onDisconnecting` task. Returns the function that unregisters it. */
  addDisconnectTask(task: ScopedTask, timeoutMs: number): Cleanup {
    this.#disconnectTasks.set(task, timeoutMs);
    return () => {
      this.#disconnectTasks.delete(task);
    };
  }

  createConnection(link: Link): Connection {
    // Subscribing to Service Changed is deferred until the first operation has been sent, so as not to delay it.
    let watchServices = link.watchServices?.bind(link);
    const connection: Connection = new Connection(link, {
      cache: this.cache,
      log: this.log,
      onTraffic: (kind, target, bytes) => {
        if (watchServices && connection === this.connectionManager.connection) {
          this.#enqueueBestEffortRequest('watch services', watchServices);
        }
        watchServices = undefined;
        if (kind === 'notification') connection.hasNotifiedValue = true;
        else if (kind === 'read') connection.hasReadValue = true;
        this.#callbacks.onTraffic(kind, target, bytes);
      },
      onOutOfSync: () => this.handleServicesChanged(),
      onAttTimeout: (error) => this.connectionManager.failConnection(connection, error),
      pairOnDemand: (job, requestError) => this.pairingManager.pairOnDemand(connection, job, requestError),
    });
    return connection;
  }

  initializeConnection(connection: Connection): void {
    const initializationJob = this.#createInitializationJob([...this.#connectTasks.keys()], async (scope) => {
      const notFoundError = await this.subscriptions.restartSubscribers(scope);
      if (!notFoundError) return this.connectionManager.markReady(connection);
      // The next link either restores the subscription or ends it, so the waiting calls need not fail.
      this.connectionManager.failConnection(connection, createSetupError(notFoundError), RETAIN_UNSENT_CALLS);
    });
    this.queue.attachConnection(connection, initializationJob);
    this.subscriptions.attachConnection(connection);
  }

  /**
   * Discards cached values and discovery results, and restores the subscriptions on the same link ahead of queued
   * calls.
   */
  handleServicesChanged(): void {
    const { connectionManager, subscriptions } = this;
    this.log?.('services changed');
    this.cache.clear();
    subscriptions.connection?.invalidateServices();

    // If resubscribing fails, a reconnect restores the subscriptions instead.
    const resetOnFailure = async (connection: Connection, resubscription: Promise<unknown>): Promise<void> => {
      const reset = (cause: unknown): void =>
        connectionManager.resetConnection(connection, 'resubscribing failed', cause);
      await resubscription.then((notFoundError) => notFoundError && reset(notFoundError), reset);
    };

    // Each job is prepended, so the `onSubscribed` tasks, which are added first, run after the notifications are
    // enabled.
    if (subscriptions.invalidateStartTasks()) {
      this.queue.prependJob(
        this.#createExclusiveJob((scope, connection) =>
          resetOnFailure(connection, subscriptions.restartSubscribers(scope)),
        ),
      );
    }
    // A running task blocks the root queue, so every nested queue gets the job too. Only the first to run sends
    // anything.
    for (let queue = subscriptions.connection && this.queue; queue; queue = queue.taskQueue) {
      queue.prependJob(
        createInternalJob((connection, job) => resetOnFailure(connection, connection.notifier.resubscribeAll(job))),
      );
    }
    this.#callbacks.onServicesChanged();
  }

  runClosingTasks(connection: Connection, signal: AbortSignal): Promise<void> | undefined {
    const { queue, subscriptions } = this;
    queue.removeInternalJobs();
    subscriptions.enqueueStopTasks(queue);
    if (subscriptions.pendingStopTaskCount === 0 && this.#disconnectTasks.size === 0) return undefined;

    this.#isRunningClosingTasks = true;
    return new Promise((resolve) => {
      // It runs once: after the last task, or when `signal` aborts.
      const finishClosingTasks = (): void => {
        if (connection.signal.aborted) return;
        this.#isRunningClosingTasks = false;
        this.#discardConnection(connection, new BleError('disconnected', 'The link was closed'));
        // These were created by the closing tasks.
        for (const subscriber of subscriptions.getEstablishedSubscribers()) subscriber.end();
        resolve();
      };
      // This job follows the stop tasks. It ends by detaching the queue, so later calls wait for the next connection.
      const runDisconnectTasks = async (): Promise<void> => {
        const taskQueue = queue.createTaskQueue(connection);
        for (const [task, timeoutMs] of [...this.#disconnectTasks]) {
          if (!connection.signal.aborted) await enqueueClosingTask(this, taskQueue, connection, task, timeoutMs);
        }
        finishClosingTasks();
      };
      queue.addJob(createInternalJob(runDisconnectTasks, 'task'));
      onAbort(signal, finishClosingTasks);
    });
  }

  handleDisconnect(
    connection: Connection | undefined,
    error: BleError,
    options: DisconnectOptions,
    phase: Phase,
  ): void {
    // Take snapshots first. Callbacks below may create calls and subscriptions, which belong to the next connection.
    // During a repeated `disconnect()`, the only subscribers are those of the closing tasks, which must continue.
    const isRepeated = !connection && this.#isRunningClosingTasks;
    const subscribers = isRepeated ? [] : this.subscriptions.getEstablishedSubscribers();
    const pendingCalls = [...this.rootScope.pendingCalls];

    if (options.isRequested && options.isFinal) this.requestedDisconnectCount++;
    this.cache.handleDisconnect();
    if (connection) {
      this.#lastDisconnectedAt = performance.now();
      if (this.#isRunningClosingTasks) connection.beginClosing(error);
      else this.#discardConnection(connection, error);
    }

    for (const call of pendingCalls) {
      if (!shouldRetainCall(call, options)) call.fail(error, phase);
    }
    notifySubscribers(subscribers, error, options);
  }

  #discardConnection(connection: Connection, error: BleError): void {
    this.subscriptions.detachConnection();
    this.queue.detachConnection();
    // The closing tasks may have cached further values.
    this.cache.handleDisconnect();
    connection.end(error);
  }

  /** Queues an internal request whose failure is ignored, because devices and platforms commonly reject it. */
  #enqueueBestEffortRequest(operation: string, send: (link: Link) => Promise<void>): void {
    this.queue.addJob(
      createInternalJob((connection, job) =>
        connection.sendRequest(job, { operation }, () => send(connection.link)).catch(ignore),
      ),
    );
  }

  /**
   * Creates an internal job that runs `run` in a task scope, with exclusive access to the link. `run` must not reject.
   */
  #createExclusiveJob(run: (scope: Scope, connection: Connection) => Promise<void>): Job {
    return createInternalJob(async (connection) => {
      const taskQueue = this.queue.createTaskQueue(connection);
      const [scope, closeScope] = openTaskScope(this, taskQueue, connection, connection.closingSignal);
      await run(scope, connection);
      closeScope();
    }, 'task');
  }

  /**
   * Creates a job that runs the `onConnect` tasks in order, and then `afterTasks`. Any failure closes the connection.
   */
  #createInitializationJob(tasks: ScopedTask[], afterTasks?: (scope: Scope) => Promise<void>): Job {
    return this.#createExclusiveJob(async (scope, connection) => {
      try {
        for (const task of tasks) {
          const timeout = this.#connectTasks.get(task);
          const isStillRegistered = timeout !== undefined;
          if (isStillRegistered) await enqueueTask(scope, task, { timeout });
        }
        await afterTasks?.(scope);
      } catch (cause) {
        this.connectionManager.failConnection(connection, createSetupError(cause));
      }
    });
  }
}

function createSetupError(cause: unknown): BleError {
  const { code, reason, hint } = cause instanceof BleError ? cause : ({} as Partial<BleError>);
  const message = `Setting up the connection failed: ${messageOf(cause)}`;
  return new BleError(code === 'timeout' ? code : 'connect-failed', message, { cause, reason, hint });
}

/** Returns whether a pending call stays pending through a disconnection. The queue must be detached already. */
function shouldRetainCall(call: Call, { isFinal, maxRetainedJobSerial = 0 }: DisconnectOptions): boolean {
  if (call.survivesDisconnect && !isFinal) return true;
  const { job } = call;
  if (!job || job.serial > maxRetainedJobSerial) return false;
  // The job is queued, because it had not started or had changed nothing. It can run on the next connection.
  if (!job.connection) return !call.requiresOpenLink;
  // The job cannot run again. A task is left to reject with its own error, which is more specific than the link's.
  return call.taskScope !== undefined;
}

/** Ends the subscriptions that do not survive a disconnection, and reports a gap to the others. */
function notifySubscribers(
  subscribers: Subscriber[],
  error: BleError,
  { isRequested, isFinal }: DisconnectOptions,
): void {
  // A subscription that is bound to the link ends with `disconnected`, even if the cause was a failed initialization.
  const disconnectedError =
    error.code === 'disconnected' ? error : new BleError('disconnected', error.message, { cause: error });
  for (const subscriber of subscribers) {
    if (!subscriber.isBoundToLink && !isFinal) subscriber.reportGap();
    else if (isRequested) subscriber.end();
    else subscriber.end(subscriber.isBoundToLink ? disconnectedError : error);
  }
}
