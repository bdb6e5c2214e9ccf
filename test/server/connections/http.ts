import { once } from 'node:events';
import { request as httpRequest } from 'node:http';
import { request as httpsRequest } from 'node:https';
import { text } from 'node:stream/consumers';
import { pki } from '../../support/world.js';

/** One HTTP request to a server of the test's own. */
export async function send(url: string, { body = undefined, ...options } = {}) {
  const request = url.startsWith('https:') ? httpsRequest : httpRequest;
  const [response] = await once(request(url, { ca: pki.caPem, agent: false, ...options }).end(body), 'response');
  return { status: response.statusCode, body: await text(response) };
}
