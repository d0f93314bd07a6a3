// A lock with a key needs crypto.getRandomValues, which React Native lacks. A password needs no polyfill.
import 'react-native-get-random-values';
import { registerRootComponent } from 'expo';
import { App } from './src/app.tsx';

registerRootComponent(App);
