// Bare ws in processes that have imported securecall and never use it: what the larger heap alone costs.
import '../../dist/index.js';
import { connect as connectBare } from './ws.mjs';

export { serve } from './ws.mjs';

export async function connect(credentials, url) {
  const { bytes, stream } = await connectBare(credentials, url);
  return { bytes, stream };
}
