// What is called, and how the answers are checked.

export const SERVICE_METHODS = ['getUser', 'findUser', 'touchUser'];

/** A record of about 500 bytes as JSON. */
export const userOf = ({ id, tenant }) => ({
  id,
  tenant,
  name: `User ${id}`,
  email: `user${id}@example.test`,
  active: true,
  score: id / 7,
  createdAt: 1.7e12 + id,
  address: { street: `${id} Harbour Road`, city: 'Northampton', zip: '54321', country: 'GB' },
  roles: ['viewer', 'editor'],
  orders: [1, 2, 3, 4].map((n) => ({ id: id + n, total: n * 12.5, currency: 'EUR', status: 'shipped' })),
});

const queryOf = (id) => ({ id, tenant: 'north', fields: ['name', 'email'] });
const noteOf = (id) => ({
  id,
  name: 'alice',
  tags: ['a', 'b', 'c'],
  amount: 12.5,
  ok: true,
  text: 'a note of a few short words',
});
const orderOf = (id) => ({
  id,
  customer: { name: `Customer ${id}`, email: `customer${id}@example.test`, active: id % 3 !== 0 },
  lines: [1, 2, 3].map((line) => ({ sku: `SKU-${id}-${line}`, quantity: line, price: line * 9.99 })),
  tags: ['retail', 'priority'],
});
const bytesOf = (length) => Uint8Array.from({ length }, (_, index) => index % 251);

/** One item of a byte stream. */
export const CHUNK = bytesOf(64 * 1024);

const echo = (method, value, glance) => ({ method, call: (api) => api[method](value), expected: () => value, glance });
const orders = (count) =>
  echo(
    'nested',
    { orders: Array.from({ length: count }, (_, n) => orderOf(n + 1)) },
    (answer) => answer.orders.at(-1).id === count,
  );
const hasId = (answer, n) => answer.id === n;
const text = 'x'.repeat(100);
const bytes = bytesOf(1024 * 1024);

/** `glance` checks the answer to every call. One in each round is compared in full with `expected`. */
export const workloads = {
  service: {
    method: SERVICE_METHODS[0],
    call: (api, n) => api[SERVICE_METHODS[n % 3]](queryOf(n)),
    expected: (n) => userOf(queryOf(n)),
    glance: hasId,
  },
  object: { method: 'object', call: (api, n) => api.object(noteOf(n)), expected: noteOf, glance: hasId },
  nested: orders(39),
  nestedTenfold: orders(390),
  text: echo('text', text, (answer) => answer === text),
  bytes: echo('bytes', bytes, (answer) => answer.length === bytes.length && answer.at(-1) === bytes.at(-1)),
};

/** Whether the answer has all that is expected. Some peers add fields of their own. */
export function holds(answer, expected) {
  if (typeof expected !== 'object') return answer === expected;
  if (expected instanceof Uint8Array) return Buffer.compare(answer, expected) === 0;
  return Object.entries(expected).every(([key, part]) => holds(answer?.[key], part));
}
