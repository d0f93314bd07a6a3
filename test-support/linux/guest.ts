import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { type Server, type Socket, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { Channel } from './channel.ts';
import type { AgentRequest, AgentMessage } from './guest/agent.ts';
import { getGuestImage } from './image.ts';
import type { KernelAdapter } from './kernel-adapter.ts';

export const QEMU = 'qemu-system-x86_64';

export interface GuestOptions {
  /** They become hci0, hci1 and so on, and stay down until bluetoothd or hciconfig brings them up. */
  adapters: KernelAdapter[];
  /** Host directories that the guest mounts read-only at the same paths. The guest caches what it has read. */
  sharedDirectories?: string[];
}

function buildQemuArguments({ adapters, sharedDirectories = [] }: GuestOptions, socketDirectory: string): string[] {
  const { kernel, ramDisk } = getGuestImage();
  const fastBootOptions = 'quiet panic=-1 mitigations=off cryptomgr.notests no_timer_check';
  const createChardev = (id: string): string[] => ['-chardev', `socket,id=${id},path=${join(socketDirectory, id)}`];
  return [
    ['-accel', 'tcg', '-cpu', 'qemu64', '-m', '1536', '-nic', 'none', '-nodefaults', '-display', 'none', '-no-reboot'],
    ['-kernel', kernel, '-initrd', ramDisk, '-serial', 'stdio'],
    ['-append', `console=ttyS0 ${fastBootOptions} ADAPTER_COUNT=${adapters.length}`],
    [...createChardev('agent'), '-device', 'virtio-serial', '-device', 'virtserialport,chardev=agent,name=agent'],
    ...adapters.map((_, index) => [...createChardev(`hci${index}`), '-device', `virtconsole,chardev=hci${index}`]),
    ...sharedDirectories.map((path, index) => [
      '-virtfs',
      `local,path=${path},mount_tag=share${index},security_model=none,multidevs=remap,readonly=on`,
    ]),
  ].flat();
}

/** Debian's kernel and system bus in QEMU, under software emulation and with no network. */
export class Guest {
  readonly #socketDirectory = mkdtempSync(join(tmpdir(), 'guest-'));
  /** The host's address for the guest's system bus. Every client is root, and file descriptors cannot be passed. */
  readonly busAddress = `unix:path=${join(this.#socketDirectory, 'bus')}`;
  readonly #servers: Server[] = [];
  readonly #channels = new Map<number, Channel>();
  #qemu?: ChildProcess;
  #exited?: Promise<unknown>;
  #agent?: Socket;
  #lastChannelId = 0;

  async boot(options: GuestOptions): Promise<void> {
    const args = buildQemuArguments(options, this.#socketDirectory);
    options.adapters.forEach((adapter, index) => this.#listen(`hci${index}`, (socket) => adapter.attach(socket)));
    this.#listen('bus', (socket) => this.#bridgeBusSocket(socket));
    const agentReady = new Promise((resolve) =>
      this.#listen('agent', (socket) => {
        this.#agent = socket;
        const lines = createInterface(socket).on('error', () => {});
        lines.once('line', resolve).on('line', (line) => this.#handleAgentMessage(JSON.parse(line)));
      }),
    );
    let log = '';
    this.#qemu = spawn(QEMU, args, { stdio: ['ignore', 'pipe', 'pipe'] });
    for (const output of [this.#qemu.stdout!, this.#qemu.stderr!]) output.on('data', (text) => (log += text));
    this.#exited = once(this.#qemu, 'close').finally(() => {
      for (const id of this.#channels.keys()) this.#handleAgentMessage({ id, end: `the guest exited:\n${log}` });
    });
    await Promise.race([
      agentReady,
      this.#exited.then(() => Promise.reject(new Error(`The guest did not boot:\n${log}`))),
    ]);
    for (const [index, path] of (options.sharedDirectories ?? []).entries()) {
      await this.runCommand(
        `mkdir -p '${path}' && mount -t 9p -o trans=virtio,msize=512000,ro,cache=loose share${index} '${path}'`,
      );
    }
  }

  /** Starts a shell command, as root. */
  startCommand(command: string): Channel {
    const channel = this.#openChannel({ command });
    return channel.on('data', (bytes) => (channel.output += bytes));
  }

  /** Runs a shell command as root, and returns its output. Rejects if its exit code is not 0. */
  async runCommand(command: string): Promise<string> {
    const channel = this.startCommand(command);
    const code = await channel.exited;
    if (code !== 0) throw new Error(`${command}: ${code}\n${channel.output}`);
    return channel.output;
  }

  async stop(): Promise<void> {
    this.#qemu?.kill('SIGKILL');
    await this.#exited;
    for (const server of this.#servers) server.close();
    rmSync(this.#socketDirectory, { recursive: true, force: true });
  }

  #listen(name: string, accept: (socket: Socket) => void): void {
    const server = createServer((socket) => accept(socket.on('error', () => {})));
    this.#servers.push(server.listen(join(this.#socketDirectory, name)));
  }

  #openChannel(openRequest: AgentRequest): Channel {
    const id = ++this.#lastChannelId;
    const send = (request: AgentRequest): unknown => this.#agent!.write(`${JSON.stringify({ id, ...request })}\n`);
    const channel = new Channel(send);
    this.#channels.set(id, channel);
    send(openRequest);
    return channel;
  }

  #handleAgentMessage(message: AgentMessage & { id: number }): void {
    const channel = this.#channels.get(message.id);
    if ('data' in message) return void channel?.emit('data', Buffer.from(message.data, 'base64'));
    this.#channels.delete(message.id);
    channel?.emit('end', message.end);
  }

  #bridgeBusSocket(socket: Socket): void {
    const channel = this.#openChannel({ socket: '/run/dbus/system_bus_socket' });
    channel.on('data', (bytes) => socket.write(bytes)).on('end', () => socket.end());
    let isAuthenticated = false;
    socket.on('close', () => void channel.stop());
    socket.on('data', (bytes) => {
      if (isAuthenticated) return channel.write(bytes);
      const text = bytes.toString('latin1');
      isAuthenticated = text.includes('BEGIN\r\n');
      // The bus sees the agent, which is root, and would reject the host's user id. 30 is "0" in hexadecimal ASCII.
      channel.write(Buffer.from(text.replace(/AUTH EXTERNAL \w+/, 'AUTH EXTERNAL 30'), 'latin1'));
    });
  }
}
