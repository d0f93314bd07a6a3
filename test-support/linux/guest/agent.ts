// Runs in the guest, and multiplexes channels to the host over one serial port, with one line of JSON per message.
// It exits when the host closes the port, and the guest then powers off, so no guest outlives its tests.
import { spawn } from 'node:child_process';
import { createReadStream, existsSync, openSync, readdirSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { createInterface } from 'node:readline';
import type { Writable } from 'node:stream';

/** Opens a channel to a shell command or a socket, sends it a signal, or writes base64 data to it. */
export type AgentRequest = { command: string } | { socket: string } | { signal: NodeJS.Signals } | { data: string };
/** A channel's output in base64, or its exit code or terminating signal. */
export type AgentMessage = { data: string } | { end: number | string };

interface Channel {
  input: Writable;
  stop(signal: NodeJS.Signals): void;
}

const PORTS_DIRECTORY = '/sys/class/virtio-ports';
const port = openSync(
  `/dev/${readdirSync(PORTS_DIRECTORY).find((name) => existsSync(`${PORTS_DIRECTORY}/${name}/name`))}`,
  'r+',
);
const channels = new Map<number, Channel>();

function sendMessage(id: number, message: AgentMessage): void {
  if ('end' in message) channels.delete(id);
  writeFileSync(port, `${JSON.stringify({ id, ...message })}\n`);
}

function startCommand(id: number, command: string): Channel {
  // `detached` creates a process group, so that a signal also reaches the command's children.
  const child = spawn('/bin/sh', ['-c', `exec 2>&1; ${command}`], { detached: true });
  child.stdin.on('error', () => {});
  child.stdout.on('data', (bytes: Buffer) => sendMessage(id, { data: bytes.toString('base64') }));
  child.on('close', (code, signal) => sendMessage(id, { end: code ?? signal! }));
  const stop = (signal: NodeJS.Signals): void => {
    try {
      process.kill(-child.pid!, signal);
    } catch {
      // The process group has already exited.
    }
  };
  return { input: child.stdin, stop };
}

function connectSocket(id: number, path: string): Channel {
  const socket = connect(path).on('data', (bytes) => sendMessage(id, { data: bytes.toString('base64') }));
  socket.on('error', () => {}).on('close', () => sendMessage(id, { end: 0 }));
  return { input: socket, stop: () => socket.end() };
}

createInterface(createReadStream('', { fd: port }))
  .on('close', () => process.exit())
  .on('line', (line) => {
    const request = JSON.parse(line) as AgentRequest & { id: number };
    const { id } = request;
    if ('command' in request) channels.set(id, startCommand(id, request.command));
    else if ('socket' in request) channels.set(id, connectSocket(id, request.socket));
    else if ('signal' in request) channels.get(id)?.stop(request.signal);
    else channels.get(id)?.input.write(Buffer.from(request.data, 'base64'));
  });
sendMessage(0, { data: '' });
