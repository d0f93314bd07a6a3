import type { PeripheralProxy } from 'blueproxy';
import { TemperatureProxy } from 'blueproxy/devices';
import { useCharacteristic, useConnectionState } from 'blueproxy/react';
import { Text } from 'react-native';
import { styles } from './styles.ts';

export function Thermometer({ peripheral }: { peripheral: PeripheralProxy }) {
  const { value, error } = useCharacteristic(peripheral, TemperatureProxy.profile.temperature);
  const state = useConnectionState(peripheral);
  return (
    <>
      <Text style={styles.reading}>{value ?? '–'} °C</Text>
      <Text style={error && styles.error}>{error ? error.message : state}</Text>
    </>
  );
}
