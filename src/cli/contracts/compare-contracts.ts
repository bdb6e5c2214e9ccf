// This file judges one direction of a deploy: clients that have one snapshot call servers that have the other.
import { inspect } from 'node:util';
import { compareShapes, type Mismatch } from './compare-shapes.js';
import { own, UNDEFINED, type Shape, type SchemaSide } from './shape.js';
import type { Methods, MethodSnapshot, Snapshot, ValueSnapshot } from './snapshot.js';

export interface ContractFinding {
  readonly kind: Mismatch['kind'];
  /** The method that the server runs, as audit events name it. The method may belong to a returned object. */
  readonly object: string;
  readonly method: string;
  /** The path from an exported contract to the place, such as `Orders.get.args[0].id`. */
  readonly path: string;
  readonly message: string;
  /** A value at that place that shows the break, as JavaScript writes it. */
  readonly example?: string;
}

export interface Deploy {
  /** Which end has the old contracts. */
  readonly old: 'client' | 'server';
  readonly assumesSame: boolean;
}

type ContractEnd = 'client' | 'server';
type Both<T> = Readonly<Record<ContractEnd, T>>;

interface ContractPlace extends Pick<ContractFinding, 'object' | 'method' | 'path'> {
  /**
   * The end that implements the method. This is the client for a callback, and for an object that the client passes.
   */
  readonly callee: ContractEnd;
  /**
   * Whether the client has a contract here, and so checks what arrives as a server does. A bare function checks
   * nothing.
   */
  readonly isClientsObject?: boolean;
}

const NOTHING: ValueSnapshot = { data: UNDEFINED };
const KINDS = { data: 'data', stream: 'a stream', callback: 'a function', object: 'a remote object' };

const opposite = (end: ContractEnd): ContractEnd => (end === 'client' ? 'server' : 'client');
const at = (place: ContractPlace, step: string): ContractPlace => ({ ...place, path: place.path + step });

export function compareContracts({ client, server }: Both<Snapshot>, deploy: Deploy): ContractFinding[] {
  const comparison = new ContractComparison(deploy);
  for (const [name, methods] of Object.entries(client.contracts)) {
    const place = { object: name, method: '', path: name, callee: 'server' } as const;
    comparison.methods({ client: methods, server: own(server.contracts, name) ?? {} }, name, place);
  }
  return [...comparison.findings.values()];
}

class ContractComparison {
  readonly findings = new Map<string, ContractFinding>();

  constructor(private readonly deploy: Deploy) {}

  methods(both: Both<Methods>, object: string, outer: ContractPlace): void {
    const { callee } = outer;
    for (const method of Object.keys(both[opposite(callee)])) {
      const place = { ...at(outer, `.${method}`), ...(callee === 'server' && { object, method }) };
      const [client, server] = [own(both.client, method), own(both.server, method)];
      if (client && server) this.#method({ client, server }, place);
      else this.#add(place, 'refused', `${this.#name(callee)} does not have this method`);
    }
  }

  #method(both: Both<MethodSnapshot>, place: ContractPlace): void {
    const caller = opposite(place.callee);
    const [calling, called] = [both[caller], both[place.callee]];
    const isBareFunction = place.callee === 'client' && !place.isClientsObject;
    for (let index = 0; index < Math.max(called.args.length, isBareFunction ? 0 : calling.args.length); index++) {
      const values = { client: both.client.args[index] ?? NOTHING, server: both.server.args[index] ?? NOTHING };
      this.#value(values, caller, at(place, `.args[${index}]`));
    }
    // A caller that expects no result ignores any result.
    if (calling.result) {
      const values = { client: both.client.result ?? NOTHING, server: both.server.result ?? NOTHING };
      this.#value(values, place.callee, at(place, '.result'));
    }
    this.#errors(calling, called, place);
    if (place.callee === 'server') this.#promises(calling, called, place);
  }

  #promises(client: MethodSnapshot, server: MethodSnapshot, place: ContractPlace): void {
    const [sender, receiver] = [this.#name('client'), this.#name('server')];
    if (client.idempotent && !server.idempotent) {
      this.#add(
        at(place, '.idempotent'),
        'refused',
        `${sender} takes a second call to be harmless, and ${receiver} does not promise that`,
      );
    }
    if (client.once && !server.once) {
      this.#add(
        at(place, '.once'),
        'refused',
        `${sender} relies on its answer being kept, and ${receiver} does not keep it`,
      );
    }
    if (client.resume && !server.resume) {
      this.#add(
        at(place, '.resume'),
        'refused',
        `${sender} resumes the stream, and ${receiver} does not promise to continue it`,
      );
    } else if (client.resume && client.resume !== server.resume) {
      this.#add(
        at(place, '.resume'),
        'unknown',
        'the function has changed, so the arguments of a resumed stream may mean something else',
      );
    }
    for (const [index, name] of (client.params ?? []).entries()) {
      if (index >= server.args.length || server.params?.[index] === name) continue;
      this.#add(
        at(place, `.params[${index}]`),
        'refused',
        `an HTTP caller names this argument "${name}", and ${receiver} does not`,
      );
    }
  }

  /**
   * An error that the caller does not list arrives as a plain `Error`. So a new error class breaks nobody, unless it
   * takes over errors that the caller knows by their superclass.
   */
  #errors(calling: MethodSnapshot, called: MethodSnapshot, outer: ContractPlace): void {
    const callee = this.#name(outer.callee);
    for (const [name, { extends: parent }] of Object.entries(called.errors ?? {})) {
      if (!parent || own(calling.errors ?? {}, name) || !own(calling.errors ?? {}, parent)) continue;
      const message = `${callee} lists this subclass of ${parent}, which reaches ${this.#name(opposite(outer.callee))} as a plain Error`;
      this.#add(at(outer, `.errors.${name}`), 'refused', message);
    }
    for (const [name, expected] of Object.entries(calling.errors ?? {})) {
      const place = at(outer, `.errors.${name}`);
      const thrown = own(called.errors ?? {}, name);
      if (!thrown) {
        const instead = expected.extends && own(called.errors ?? {}, expected.extends) ? expected.extends : 'INTERNAL';
        this.#add(place, 'refused', `${callee} does not list this error, and answers ${instead} in its place`);
        continue;
      }
      if (thrown.status !== expected.status) {
        const [now, before] = [thrown, expected].map(({ status }) => status ?? 'the usual status');
        this.#add(
          at(place, '.status'),
          'refused',
          `${callee} answers an HTTP caller with ${now} in place of ${before}`,
        );
      }
      const receiver = opposite(outer.callee);
      if (thrown.fields && expected.fields)
        this.#data(thrown.fields, expected.fields, 'output', receiver, at(place, '.fields'));
      else if (thrown.fields ?? expected.fields)
        this.#add(at(place, '.fields'), 'unknown', 'only one end has a schema for them');
    }
  }

  #value(both: Both<ValueSnapshot>, sender: ContractEnd, place: ContractPlace): void {
    const { client, server } = both;
    const receiver = opposite(sender);
    if ('data' in client && 'data' in server) {
      const [sent, taken] = sender === 'client' ? [client.data, server.data] : [server.data, client.data];
      // The server runs the schemas, so it takes their input and sends their output.
      this.#data(sent, taken, sender === 'client' ? 'input' : 'output', receiver, place);
      if (place.isClientsObject && sender === 'server') this.#data(sent, taken, 'input', receiver, place);
    } else if ('stream' in client && 'stream' in server) {
      this.#value({ client: client.stream, server: server.stream }, sender, at(place, '.item'));
    } else if ('callback' in client && 'callback' in server) {
      this.#method(
        { client: client.callback, server: server.callback },
        { ...place, callee: sender, isClientsObject: false },
      );
    } else if ('object' in client && 'object' in server) {
      const inner = { ...place, callee: sender, isClientsObject: sender === 'client' };
      this.methods({ client: client.methods, server: server.methods }, client.object, inner);
    } else {
      const [sent, taken] = [both[sender], both[receiver]].map(kindOf);
      this.#add(place, 'refused', `${this.#name(receiver)} expects ${taken}, and gets ${sent}`);
    }
  }

  #data(sent: Shape, taken: Shape, side: SchemaSide, receiver: ContractEnd, place: ContractPlace): void {
    const passage = { side, receiver: this.#name(receiver), assumesSame: this.deploy.assumesSame };
    for (const { kind, path, message, example } of compareShapes(sent, taken, place.path, passage)) {
      const text =
        taken === UNDEFINED && side === 'input'
          ? `${passage.receiver} refuses an argument that it does not have`
          : message;
      this.#add({ ...place, path }, kind, text, example);
    }
  }

  /** Keeps the first example of each finding. */
  #add(
    { object, method, path }: ContractPlace,
    kind: Mismatch['kind'],
    message: string,
    example?: readonly [unknown],
  ): void {
    const key = JSON.stringify([path, message]);
    const brief = { depth: 6, breakLength: Infinity, compact: true, maxStringLength: 40, maxArrayLength: 5 };
    if (this.findings.has(key)) return;
    this.findings.set(key, {
      kind,
      object,
      method,
      path,
      message,
      ...(example && { example: inspect(example[0], brief) }),
    });
  }

  #name(end: ContractEnd): string {
    return `${end === this.deploy.old ? 'an old' : 'a new'} ${end}`;
  }
}

function kindOf(value: ValueSnapshot): string {
  return value === NOTHING ? 'nothing' : Object.entries(KINDS).find(([key]) => key in value)![1];
}
