// Unpacks Debian packages into a directory. Installing them would give the host a new kernel and a running daemon.
import { execFileSync, spawnSync } from 'node:child_process';
import { mkdirSync, readdirSync, rmSync } from 'node:fs';
import { userInfo } from 'node:os';
import { join } from 'node:path';

const PACKAGES = [
  'bluez',
  'busybox-static',
  'dbus-bin',
  'dbus-daemon',
  'dbus-system-bus-common',
  'kmod',
  'libcap2-bin',
];
/** The files to extract from the kernel package, whose full set of modules takes 400 MB. */
const KERNEL_FILE_PATTERNS = [
  './boot/*',
  '*/modules.*',
  ...'crypto lib net/bluetooth net/rfkill net/9p fs/9p fs/netfs fs/fscache drivers/bluetooth drivers/virtio drivers/char'
    .split(' ')
    .map((directory) => `*/kernel/${directory}/*`),
];

/** Runs a program on the host in the C locale, and returns its stdout. */
export function runProgram(
  program: string,
  args: string[],
  options: { cwd?: string; argv0?: string; env?: object } = {},
): string {
  const env = { ...process.env, LC_ALL: 'C', ...options.env };
  return execFileSync(program, args, { ...options, env, encoding: 'utf8', stdio: 'pipe' });
}

function downloadPackages(outputDirectory: string, aptOptions: string[]): void {
  const runApt = (program: string, ...args: string[]): string =>
    runProgram(program, [...aptOptions, ...args], { cwd: outputDirectory });
  const installPlan = runApt('apt-get', 'install', '--simulate', '--no-install-recommends', ...PACKAGES);
  const missingLibraries = Array.from(installPlan.matchAll(/^Inst (lib\S+) \(/gm), ([, name]) => name!);
  const kernel = /Depends: (\S+)/.exec(runApt('apt-cache', 'depends', 'linux-image-amd64'))![1]!;
  runApt('apt-get', 'download', '-qq', ...new Set([...PACKAGES, ...missingLibraries, kernel]));
}

/** Unpacks into `root` the kernel, BlueZ, D-Bus, a shell, and those of their libraries that the host lacks. */
export function unpackDebian(root: string, temporaryDirectory: string): void {
  const debs = join(temporaryDirectory, 'debs');
  const lists = join(temporaryDirectory, 'lists');
  for (const directory of [root, debs, join(lists, 'partial')]) mkdirSync(directory, { recursive: true });
  const currentUserOptions = ['-o', `APT::Sandbox::User=${userInfo().username}`];
  try {
    downloadPackages(debs, currentUserOptions);
  } catch {
    // The host's package lists are missing or outdated. A private copy can be updated without root.
    const privateListOptions = [
      ...currentUserOptions,
      '-o',
      `Dir::State::Lists=${lists}`,
      '-o',
      `Dir::Cache=${temporaryDirectory}`,
    ];
    // The exit status is ignored, because the update also fails if an unrelated package source is unreachable.
    spawnSync('apt-get', [...privateListOptions, 'update', '-qq']);
    rmSync(debs, { recursive: true });
    mkdirSync(debs);
    downloadPackages(debs, privateListOptions);
  }
  for (const name of readdirSync(debs)) {
    const tarOptions = name.startsWith('linux-image') ? ['--wildcards', ...KERNEL_FILE_PATTERNS] : [];
    const unpackScript = 'deb=$1; shift; dpkg-deb --fsys-tarfile "$deb" | tar -x "$@"';
    runProgram('sh', ['-c', unpackScript, 'sh', join(debs, name), '-C', root, ...tarOptions]);
  }
}
