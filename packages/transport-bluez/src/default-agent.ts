import type { PairingAgent } from 'blueproxy';
import { ignore, startTimer } from 'blueproxy/transport';
import { AGENT_PATH, AgentRejection, getIoCapability, isPairingRequest } from './agent.ts';
import type { IncomingMessage } from './bus.ts';
import type { Daemon } from './daemon.ts';

/** A link or connection attempt that handles the pairing requests for its device. */
export interface AgentClient {
  readonly path: string;
  getPrompts(): PairingAgent | undefined;
  handleRequest(request: IncomingMessage): Promise<number | void>;
  /** Called when bluetoothd cancels its pending request. */
  cancelRequest(): void;
}

/**
 * The capability of a link without prompts, whose prompt requests are all rejected. With `NoInputNoOutput`, a device that
 * requires an authenticated bond would get an unauthenticated one, and the kernel would block the ATT request forever
 * without reporting an error.
 */
const FULL_IO_CAPABILITY = 'KeyboardDisplay';
/** No event reports that prompts were removed, as happens when a `pair` call ends, so the default agent polls. */
const PROMPT_POLL_INTERVAL_MS = 1000;

/**
 * The agent for pairing that bluetoothd starts by itself when a device rejects a request. Without any agent on the system,
 * that request would hang. It is registered while it has clients, and replaces a desktop's default agent only while a
 * client has prompts.
 */
export class DefaultAgent {
  readonly #clients = new Set<AgentClient>();
  #activeClient?: AgentClient;
  #pendingRequestCount = 0;
  #capability?: string;
  #isDefault = false;
  #lastUpdate: Promise<void> = Promise.resolve();
  #stopTimer = ignore;
  readonly #daemon: Daemon;

  constructor(daemon: Daemon) {
    this.#daemon = daemon;
  }

  /**
   * Registers the agent for `client`, then calls `connect` before the registration can change again. A link keeps the
   * capability that the default agent had when the link was established.
   */
  addClient<T>(client: AgentClient, connect: () => Promise<T>): Promise<T> {
    this.#clients.add(client);
    return this.#queueUpdate(client).then(connect);
  }

  /** Takes or releases the default role after prompts were added or removed. Returns undefined if it is up to date. */
  syncDefaultRole(): Promise<void> | undefined {
    return this.#isDefault === this.#shouldBeDefault ? undefined : this.#queueUpdate();
  }

  removeClient(client: AgentClient): void {
    if (this.#clients.delete(client)) void this.#queueUpdate();
  }

  async handleRequest(call: IncomingMessage): Promise<number | void> {
    if (call.sender !== this.#daemon.name) throw new AgentRejection('The sender is not bluetoothd');
    if (call.member === 'Cancel') return this.#activeClient?.cancelRequest();
    this.#activeClient = isPairingRequest(call) ? this.#findClient(call.body[0]) : undefined;
    if (!this.#activeClient) throw new AgentRejection('This process has no link to the device');
    this.#pendingRequestCount++;
    return this.#activeClient.handleRequest(call).finally(() => {
      this.#pendingRequestCount--;
      void this.#queueUpdate();
    });
  }

  /** If several centrals share a link, a client with prompts is preferred. */
  #findClient(path: unknown): AgentClient | undefined {
    const clients = [...this.#clients].filter((client) => client.path === path);
    return clients.find((client) => client.getPrompts()) ?? clients[0];
  }

  get #shouldBeDefault(): boolean {
    return [...this.#clients].some((client) => client.getPrompts());
  }

  #queueUpdate(newClient?: AgentClient): Promise<void> {
    // Errors are ignored: the bus policy may forbid agents, and devices that need no pairing work without one.
    const registered = this.#lastUpdate.then(() => this.#updateRegistration(newClient)).catch(ignore);
    this.#lastUpdate = registered.then(() => this.#schedulePoll());
    return this.#lastUpdate;
  }

  #schedulePoll(): void {
    this.#stopTimer();
    if (this.#isDefault) this.#stopTimer = startTimer(PROMPT_POLL_INTERVAL_MS, () => void this.#queueUpdate());
  }

  async #updateRegistration(newClient?: AgentClient): Promise<void> {
    // Registering again would cancel the prompt that the user is responding to.
    if (this.#pendingRequestCount > 0 && this.#activeClient && this.#clients.has(this.#activeClient)) return;
    const prompts = newClient?.getPrompts();
    const shouldBeDefault = this.#shouldBeDefault;
    let capability = this.#capability;
    if (newClient) capability = prompts ? getIoCapability(prompts) : FULL_IO_CAPABILITY;
    if (this.#clients.size === 0) capability = undefined;

    // Only a new registration can change the capability or release the default role.
    const shouldReleaseDefault = this.#isDefault && !shouldBeDefault;
    if (this.#capability && (capability !== this.#capability || shouldReleaseDefault)) {
      this.#capability = undefined;
      this.#isDefault = false;
      await this.#callAgentManager('UnregisterAgent');
    }
    if (!capability) return;
    if (!this.#capability) {
      this.#capability = capability;
      await this.#callAgentManager('RegisterAgent', capability);
    }
    // Each new client with prompts requests the role again, because another agent can take it without a signal.
    if (shouldBeDefault && (prompts || !this.#isDefault)) {
      this.#isDefault = true;
      await this.#callAgentManager('RequestDefaultAgent');
    }
  }

  #callAgentManager(method: string, capability?: string): Promise<void> {
    const details = capability
      ? { signature: 'os', body: [AGENT_PATH, capability] }
      : { signature: 'o', body: [AGENT_PATH] };
    return this.#daemon.call('/org/bluez', `AgentManager1.${method}`, details);
  }
}
