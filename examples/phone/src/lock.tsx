import { type PeripheralProxy, fromHex } from 'blueproxy';
import { LockProxy, type LockSecret } from 'blueproxy/devices';
import { useState } from 'react';
import { Button, Text, TextInput } from 'react-native';
import { styles } from './styles.ts';

function parseSecret(text: string): LockSecret {
  const digits = text.replace(/[\s:-]/g, '');
  // A password is transmitted unencrypted, so a mistyped key must never be treated as a password.
  if (!/[\da-f]{48}/i.test(digits)) return { password: text };
  if (!/^[\da-f]{64}$/i.test(digits)) throw new Error('A key must have 64 hex digits');
  return { key: fromHex(digits) };
}

export function Lock({ peripheral }: { peripheral: PeripheralProxy }) {
  const [text, setText] = useState('');
  const [status, setStatus] = useState('');
  const [isBusy, setBusy] = useState(false);

  async function openLock(): Promise<void> {
    setBusy(true);
    setStatus('Opening…');
    try {
      const { closed } = await new LockProxy(peripheral, parseSecret(text)).open();
      setStatus('The lock is open');
      await closed;
      setStatus('The lock has closed');
    } catch (error) {
      setStatus((error as Error).message);
    }
    setBusy(false);
  }

  return (
    <>
      <TextInput
        accessibilityLabel="Password or key"
        placeholder="Password or key"
        secureTextEntry
        autoCapitalize="none"
        autoCorrect={false}
        style={styles.input}
        value={text}
        onChangeText={setText}
      />
      <Button title="Open" disabled={isBusy || text === ''} onPress={openLock} />
      <Text accessibilityLiveRegion="polite">{status}</Text>
    </>
  );
}
