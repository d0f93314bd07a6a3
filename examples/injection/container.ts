// The only module that knows which transport the application uses.
import 'reflect-metadata';
import { registerBle } from 'blueproxy/di';
import { NobleTransport } from 'blueproxy/noble';
import { container } from 'tsyringe';
import { DOOR } from './door-service.ts';

registerBle(container, new NobleTransport());
container.register(DOOR, { useValue: { id: process.env.LOCK_ID ?? '', password: process.env.LOCK_PASSWORD ?? '' } });

export { container };
