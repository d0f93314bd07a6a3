import { CentralManagerProxy, type PeripheralProxy } from 'blueproxy';
import { type SketchOptions, buildSketch } from './build-sketch.ts';
import { BUILD_TIMEOUT_MS, type BoardOptions, HostBoard } from './host-board.ts';

interface SketchFixture {
  board: HostBoard;
  central: CentralManagerProxy;
  peripheral: PeripheralProxy;
}

/** Builds a sketch once per suite. Returns a function that starts a board and a central for the current test. */
export function useSketch(sketch: SketchOptions): (options?: BoardOptions) => Promise<SketchFixture> {
  let program: string;
  const boards: HostBoard[] = [];
  const centrals: CentralManagerProxy[] = [];
  beforeAll(async () => {
    program = await buildSketch(sketch);
  }, BUILD_TIMEOUT_MS);
  afterEach(async () => {
    const closed = Promise.all(centrals.splice(0).map((central) => central.close()));
    await closed.finally(() => Promise.all(boards.splice(0).map((board) => board.stop())));
  });
  return async (options) => {
    const board = await HostBoard.start(program, options);
    boards.push(board);
    const central = new CentralManagerProxy(board.createTransport());
    centrals.push(central);
    return { board, central, peripheral: central.peripheral(board.id) };
  };
}
