/// <reference types="vite/client" />
import { StrictMode } from 'react';
import { createRoot } from 'react-dom/client';
import { App } from './app.tsx';
import { startSettingsSync } from './settings/store.ts';
import { installDoubleClickGuard, installFocusFallback } from './ui/input-guards.ts';
import './styles/base.css';
import './styles/controls.css';
import './styles/devices.css';

startSettingsSync();
installFocusFallback();
installDoubleClickGuard();

createRoot(document.getElementById('app')!).render(
  <StrictMode>
    <App />
  </StrictMode>,
);
