// A user's CommonJS script: node hold-link.cjs ID exit|stay. It connects, and never closes its central.
const { CentralManagerProxy } = require('blueproxy');
const { BluezTransport } = require('blueproxy/bluez');

const [id, mode] = process.argv.slice(2);
new CentralManagerProxy(new BluezTransport())
  .peripheral(id)
  .connect({ timeout: 120_000 })
  .then(() => {
    console.log('connected');
    if (mode === 'exit') process.exit(0);
  });
