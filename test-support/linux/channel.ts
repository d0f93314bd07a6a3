import { EventEmitter, once } from 'node:events';
import type { AgentRequest } from './guest/agent.ts';

/** A command or a socket in the guest. It emits its output as 'data' events. */
export class Channel extends EventEmitter {
  /** The command's stdout and stderr so far. */
  output = '';
  /** Resolves with the exit code, or with the name of the signal that terminated the command. */
  readonly exited: Promise<number | string> = once(this, 'end').then(([code]) => code);
  readonly #send: (request: AgentRequest) => void;

  constructor(send: (request: AgentRequest) => void) {
    super();
    this.#send = send;
  }

  write(bytes: Buffer | string): void {
    this.#send({ data: Buffer.from(bytes).toString('base64') });
  }

  stop(signal: NodeJS.Signals = 'SIGTERM'): Promise<number | string> {
    this.#send({ signal });
    return this.exited;
  }

  /** Waits until `output` contains `text`. Rejects if the command exits first. */
  async waitForOutput(text: string): Promise<void> {
    while (!this.output.includes(text)) {
      const hasExited = await Promise.race([once(this, 'data').then(() => false), this.exited.then(() => true)]);
      if (hasExited && !this.output.includes(text)) {
        throw new Error(`The command exited without printing "${text}":\n${this.output}`);
      }
    }
  }
}
