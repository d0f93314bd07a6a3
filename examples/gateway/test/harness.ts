import { type ChildProcess, execFileSync, fork, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { type AddressInfo, createServer } from 'node:net';
import { tmpdir, userInfo } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import mqtt from 'mqtt';
import { findProgram } from '../../../test-support/programs.ts';

export const CREDENTIALS = { username: 'gateway-user', password: 'gateway-password' };
export const IDS = Array.from({ length: 20 }, (_, index) => `0200000000${String(index).padStart(2, '0')}`);

const PROGRAM_PATHS = { simulated: join(__dirname, 'simulated-gateway.ts'), main: join(__dirname, '../main.ts') };
/** Caches the type stripping and compilation of the sources, which the tests start dozens of times. */
const COMPILE_CACHE_DIRECTORY = join(__dirname, '../../../build/gateway-compile-cache');

/** Retries `assertion` until it passes. After `timeoutMs`, it rethrows the last failure. */
export async function waitUntil(assertion: () => unknown, timeoutMs = 60_000): Promise<void> {
  const deadline = Date.now() + timeoutMs;
  while (true) {
    try {
      await assertion();
      return;
    } catch (error) {
      if (Date.now() > deadline) throw error;
    }
    await sleep(20);
  }
}

export class TemporaryDirectory {
  readonly #path = mkdtempSync(join(tmpdir(), 'gateway-'));

  /** Returns the file's path. */
  writeFile(name: string, contents: string | Uint8Array): string {
    const path = join(this.#path, name);
    writeFileSync(path, contents, { mode: 0o600 });
    return path;
  }

  remove(): void {
    rmSync(this.#path, { recursive: true });
  }
}

class TestProcess {
  /** The standard output and the standard error, interleaved. */
  output = '';
  /** Resolves with the exit code, or with the name of the signal that terminated the process. */
  readonly exited: Promise<number | string>;
  protected readonly child: ChildProcess;

  constructor(child: ChildProcess) {
    this.child = child;
    for (const stream of [child.stdout, child.stderr]) {
      stream!.on('data', (chunk) => {
        this.output += chunk;
      });
    }
    this.exited = new Promise((resolve) => child.on('close', (code, signal) => resolve(code ?? signal!)));
  }

  /** Sends `signal`, and returns `exited`. */
  kill(signal: NodeJS.Signals): Promise<number | string> {
    this.child.kill(signal);
    return this.exited;
  }
}

export interface GatewayOptions {
  nodeOptions?: string[];
  /** Default: 'simulated', which uses a mock transport. */
  program?: keyof typeof PROGRAM_PATHS;
}

export class GatewayProcess extends TestProcess {
  /** @param settings - Environment variables that override the defaults below. `undefined` removes one. */
  constructor(
    brokerUrl: string,
    settings: Record<string, string | undefined>,
    { nodeOptions = [], program = 'simulated' }: GatewayOptions = {},
  ) {
    const env = {
      NODE_COMPILE_CACHE: COMPILE_CACHE_DIRECTORY,
      GATEWAY_NAME: 'barn',
      SENSORS: IDS.join(','),
      MQTT_URL: brokerUrl,
      MQTT_USERNAME: CREDENTIALS.username,
      MQTT_PASSWORD: CREDENTIALS.password,
      POLL_SECONDS: '0.1',
      TIMEOUT_SECONDS: '1',
      CONNECT_MS: '5',
      ...settings,
    };
    super(fork(PROGRAM_PATHS[program], { env, execArgv: ['--expose-gc', ...nodeOptions], silent: true }));
  }

  /** Runs a command of ./simulated-gateway.ts, and resolves with its result. */
  async runCommand(name: string, ...args: unknown[]): Promise<any> {
    this.child.send([name, ...args]);
    const [{ result }] = await once(this.child, 'message');
    return result;
  }
}

async function findFreePort(): Promise<number> {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address() as AddressInfo;
  await once(server.close(), 'close');
  return port;
}

/** Mosquitto on loopback. It requires a password, and loses its retained messages when it stops. */
export class Mosquitto {
  url = '';
  readonly #directory: TemporaryDirectory;
  #process?: TestProcess;

  constructor(directory: TemporaryDirectory) {
    this.#directory = directory;
  }

  /** Starts the broker. After a stop, it uses the same port again. */
  async start(password = CREDENTIALS.password): Promise<void> {
    this.url ||= `mqtt://127.0.0.1:${await findFreePort()}`;
    const passwordPath = this.#directory.writeFile('passwords', `${CREDENTIALS.username}:${password}\n`);
    execFileSync(findProgram('mosquitto_passwd')!, ['-U', passwordPath]);
    const listener = `listener ${new URL(this.url).port} 127.0.0.1`;
    const config = `${listener}\npassword_file ${passwordPath}\nuser ${userInfo().username}\n`;
    const configPath = this.#directory.writeFile('config', config);
    const brokerProcess = new TestProcess(spawn(findProgram('mosquitto')!, ['-c', configPath]));
    this.#process = brokerProcess;
    await waitUntil(() => expect(brokerProcess.output).toContain(' running'));
  }

  /** Suspends the broker, so that its sockets stay open but it does not respond. */
  freeze(): void {
    void this.#process?.kill('SIGSTOP');
  }

  async stop(): Promise<void> {
    await this.#process?.kill('SIGKILL');
  }

  /** Returns the parsed payloads that a new subscriber receives, by topic. */
  async getRetainedMessages(): Promise<Record<string, any>> {
    const client = await mqtt.connectAsync(this.url, { ...CREDENTIALS, reconnectPeriod: 0 });
    const messages: Record<string, unknown> = {};
    client.on('message', (topic, payload, { retain }) => {
      if (retain) messages[topic] = JSON.parse(String(payload));
    });
    await client.subscribeAsync('#');
    // The broker responds in order, so all retained messages have arrived when it acknowledges this.
    await client.unsubscribeAsync('#');
    await client.endAsync();
    return messages;
  }
}
