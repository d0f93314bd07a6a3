import { type ScanResult, uuid } from 'blueproxy';
import { LockProxy, TemperatureProxy } from 'blueproxy/devices';
import { useScan } from 'blueproxy/react';
import { useEffect, useState } from 'react';
import { Button, ScrollView, Switch, Text, View } from 'react-native';
import { Lock } from './lock.tsx';
import {
  type BluetoothSession,
  SIMULATED_PASSWORD,
  openPhoneSession,
  openSimulatedSession,
} from './bluetooth-session.ts';
import { styles } from './styles.ts';
import { Thermometer } from './thermometer.tsx';

const FILTER = { services: [...LockProxy.services, ...TemperatureProxy.services] };

const isLock = ({ advertisement }: ScanResult): boolean =>
  LockProxy.services.some((service) => advertisement.services.includes(uuid(service)));

export function App() {
  const [isSimulated, setSimulated] = useState(true);
  return (
    <ScrollView contentContainerStyle={styles.screen} keyboardShouldPersistTaps="handled">
      <View style={styles.row}>
        <Text>Simulate devices</Text>
        <Switch accessibilityLabel="Simulate devices" value={isSimulated} onValueChange={setSimulated} />
      </View>
      {isSimulated && <Text>The simulated lock's password is {SIMULATED_PASSWORD}.</Text>}
      <Scanner key={String(isSimulated)} openSession={isSimulated ? openSimulatedSession : openPhoneSession} />
    </ScrollView>
  );
}

/** Opens the session when the button is pressed, so that the permission prompt appears when the user expects it. */
function Scanner({ openSession }: { openSession: () => Promise<BluetoothSession> }) {
  const [pressCount, setPressCount] = useState(0);
  const [session, setSession] = useState<BluetoothSession>();
  const [error, setError] = useState<Error>();

  useEffect(() => {
    if (pressCount === 0) return undefined;
    const sessionPromise = openSession();
    sessionPromise.then(setSession, setError);
    return () => void sessionPromise.then((openedSession) => openedSession.close()).catch(() => {});
  }, [pressCount, openSession]);

  const startScan = (): void => {
    setSession(undefined);
    setError(undefined);
    setPressCount(pressCount + 1);
  };
  return session ? (
    <DeviceList session={session} onRetry={startScan} />
  ) : (
    <>
      <Button title="Scan" onPress={startScan} />
      {error && <Text style={styles.error}>{error.message}</Text>}
    </>
  );
}

function DeviceList({ session, onRetry }: { session: BluetoothSession; onRetry: () => void }) {
  const { results, error } = useScan(session.central, FILTER);
  return (
    <>
      <Text style={error && styles.error}>{error ? error.message : 'Scanning…'}</Text>
      {error?.code === 'permission-denied' && <Button title="Request again" onPress={onRetry} />}
      {results.map((result) => (
        <View key={result.peripheral.id} style={styles.card}>
          <Text style={styles.title}>{result.advertisement.name ?? 'No name'}</Text>
          {/* Any device can advertise any name, so the id is shown for the user to verify before sending a password. */}
          <Text>{result.peripheral.id}</Text>
          {isLock(result) ? <Lock peripheral={result.peripheral} /> : <Thermometer peripheral={result.peripheral} />}
        </View>
      ))}
    </>
  );
}
