// Builds and caches the guest's kernel and RAM disk, from Debian 12's packages and the Node binary that runs the tests.
import { createHash } from 'node:crypto';
import * as fs from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { buildSync } from 'esbuild';
import { REPOSITORY_ROOT } from '../installed-package.ts';
import { findProgram } from '../programs.ts';
import { runProgram, unpackDebian } from './debian.ts';

const CACHE_DIRECTORY = join(REPOSITORY_ROOT, 'build/linux');
const SOURCE_FILES = ['debian.ts', 'image.ts', 'guest/agent.ts', 'guest/init', 'guest/plug-in'];
const MODULES =
  'virtio_pci virtio_console 9pnet_virtio 9p ecb cmac ctr sha512_generic drbg algif_hash algif_skcipher hci_uart';
const PROGRAMS = [
  'usr/libexec/bluetooth/bluetoothd',
  'usr/bin/btattach',
  'usr/bin/btmgmt',
  'usr/bin/btmon',
  'usr/bin/dbus-daemon',
  'usr/bin/dbus-send',
  'bin/hciconfig',
  'sbin/setcap',
];
/** Debian's default bus policy and BlueZ settings. */
const CONFIG_FILES = ['usr/share/dbus-1/system.conf', 'etc/dbus-1/system.d/bluetooth.conf', 'etc/bluetooth/main.conf'];
const ACCOUNTS = {
  passwd: ['root:x:0:0::/tmp:/bin/sh', 'messagebus:x:100:100::/:/bin/false', 'user:x:1000:1000::/tmp:/bin/sh'],
  group: ['root:x:0:', 'messagebus:x:100:', 'bluetooth:x:101:', 'user:x:1000:'],
};

export interface Image {
  kernel: string;
  ramDisk: string;
}

function copyFile(source: string, destination: string): void {
  fs.mkdirSync(dirname(destination), { recursive: true });
  fs.copyFileSync(source, destination);
}

function addPrograms(root: string, disk: string): void {
  const env = { LD_LIBRARY_PATH: ['usr/lib', 'lib'].map((lib) => join(root, lib, 'x86_64-linux-gnu')).join(':') };
  for (const program of [process.execPath, findProgram('setpriv')!, ...PROGRAMS.map((path) => join(root, path))]) {
    copyFile(program, join(disk, 'bin', basename(program)));
    const libraries = runProgram('ldd', [program], { env }).match(/\/\S+/g) ?? [];
    for (const library of libraries) copyFile(library, join(disk, library.replace(root, '')));
  }
  copyFile(join(root, 'bin/busybox'), join(disk, 'bin/busybox'));
}

/** Copies the kernel modules, with a numeric prefix that sorts them in load order. */
function addModules(root: string, disk: string, version: string): void {
  const env = { LD_LIBRARY_PATH: join(root, 'usr/lib/x86_64-linux-gnu') };
  const runKmod = (argv0: string, ...args: string[]): string =>
    runProgram(join(root, 'bin/kmod'), args, { argv0, env });
  runKmod('depmod', '-b', root, version);
  const loadPlan = runKmod(
    'modprobe',
    '-d',
    root,
    '-S',
    version,
    '-C',
    '/dev/null',
    '--show-depends',
    '-a',
    ...MODULES.split(' '),
  );
  const files = new Set(Array.from(loadPlan.matchAll(/^insmod (\S+)/gm), ([, file]) => file!));
  [...files].forEach((file, index) => copyFile(file, join(disk, 'modules', `${10 + index}-${basename(file)}`)));
}

function buildImage(outputDirectory: string, temporaryDirectory: string): void {
  const root = join(temporaryDirectory, 'root');
  const disk = join(temporaryDirectory, 'disk');
  unpackDebian(root, temporaryDirectory);
  const version = fs.readdirSync(join(root, 'lib/modules'))[0]!;
  for (const directory of ['dev', 'proc', 'sys', 'tmp', 'run/dbus', 'var/lib/bluetooth']) {
    fs.mkdirSync(join(disk, directory), { recursive: true });
  }
  fs.symlinkSync('../run', join(disk, 'var/run'));
  addPrograms(root, disk);
  addModules(root, disk, version);
  for (const path of CONFIG_FILES) copyFile(join(root, path), join(disk, path));
  for (const [name, lines] of Object.entries(ACCOUNTS))
    fs.writeFileSync(join(disk, 'etc', name), `${lines.join('\n')}\n`);
  copyFile(join(import.meta.dirname, 'guest/init'), join(disk, 'init'));
  copyFile(join(import.meta.dirname, 'guest/plug-in'), join(disk, 'bin/plug-in'));
  const entryPoints = [join(import.meta.dirname, 'guest/agent.ts')];
  buildSync({ entryPoints, bundle: true, platform: 'node', outfile: join(disk, 'agent.cjs') });

  fs.mkdirSync(outputDirectory);
  const archiveScript =
    'chmod -R a+rX . && chmod +x init bin/plug-in && find . | bin/busybox cpio -o -H newc -R 0:0 >"$0"';
  runProgram('sh', ['-c', archiveScript, join(outputDirectory, 'ram-disk')], { cwd: disk });
  copyFile(join(root, `boot/vmlinuz-${version}`), join(outputDirectory, 'kernel'));
}

/** Returns the cached image, and builds it if `SOURCE_FILES` or the Node version changed. A build downloads about 75 MB. */
export function getGuestImage(): Image {
  const hash = createHash('sha256').update(process.version);
  for (const file of SOURCE_FILES) hash.update(fs.readFileSync(join(import.meta.dirname, file)));
  const directory = join(CACHE_DIRECTORY, hash.digest('hex').slice(0, 12));
  if (!fs.existsSync(directory)) {
    fs.mkdirSync(CACHE_DIRECTORY, { recursive: true });
    const temporaryDirectory = fs.mkdtempSync(join(CACHE_DIRECTORY, 'building-'));
    try {
      buildImage(join(temporaryDirectory, 'image'), temporaryDirectory);
      // Another Jest worker may have finished the same build first.
      if (!fs.existsSync(directory)) fs.renameSync(join(temporaryDirectory, 'image'), directory);
    } finally {
      fs.rmSync(temporaryDirectory, { recursive: true });
    }
  }
  return { kernel: join(directory, 'kernel'), ramDisk: join(directory, 'ram-disk') };
}
