// The reference lists everything that is public, each thing once and in its own table, and nothing that is not there.
import { createClient } from 'securecall';
import { describe, expect, it } from 'vitest';
import { coreOf } from '../../src/api/create-client.js';
import { ERROR_CODES } from '../../src/errors.js';
import { resolveLimits } from '../../src/naming/table/limits.js';
import { DEFAULT_TIMEOUT_MS } from '../../src/calls/runtime.js';
import {
  commands,
  constraintSwitches,
  exported,
  findings,
  members,
  policyKeys,
  reasons,
  variables,
} from './reference-surface.js';
import { amountIn, rows, sections, spansIn, type Row } from './reference-tables.js';

/** The types whose members are the rows of a section's tables. After a slash, only the table with that first column. */
const TYPES = {
  'server.md#createserver': 'ServerOptions BaseServerOptions',
  'server.md#options-of-both-ends': 'CommonOptions SharedOptions ValueOptions',
  'server.md#endpoints': 'EndpointOptions',
  'server.md#server': 'Server',
  'server.md#exportobject': 'ExportOptions ContractOptions',
  'server.md#methods-without-a-contract': 'MethodOptions',
  'server.md#unexporting': 'Server.unexportObject UnicastRemoteObject.unexport',
  'server.md#unicastremoteobject': 'UnicastRemoteObject',
  'server.md#rules': 'AccessOptions CallRules Constraints',
  'server.md#rules-on-claims': 'TokenRule',
  'server.md#currentcall': 'CurrentCall',
  'server.md#caller': 'Caller',
  'delegation.md#ascaller': 'CurrentCall.asCaller',
  'server.md#revocation': 'Revocation',
  'server.md#statistics': 'Stats',
  'overload.md#watching-the-queue': 'QueueStats',
  'server.md#closing': 'Server.close',
  'client.md#createclient': 'ClientOptions BaseClientOptions Constraints',
  'client.md#client': 'Client BaseClient',
  'client.md#call-options': 'CallOptions',
  'client.md#interceptors': 'ClientCall',
  'contracts.md#definecontract': 'MethodDefinition CallbackDefinition',
  'contracts.md#errors': 'ErrorDefinition',
  'once.md#stores': 'OnceStoreLimits MemoryOnceStoreOptions PostgresStoreOptions',
  'once.md#transactional/Option': 'ContractMethodOptions',
  'once.md#transactional/Member': 'PostgresStore',
  'once.md#oncestore': 'OnceStore',
  'once.md#claims': 'OnceClaim',
  'once.md#holds': 'OnceHold OnceTransaction',
  'once.md#findings': 'OnceFinding',
  'values.md#your-own-classes': 'ValueType',
  'values.md#byreference': 'ReleaseOptions',
  'values.md#remoteref': 'RemoteRef',
  'constraints.md#require-and-prefer': 'Constraints',
  'constraints.md#grant-times': 'TimeBounds',
  'constraints.md#negotiation': 'NegotiateOptions',
  'constraints.md#offers': 'Offer',
  'constraints.md#securecallcontext': 'SecureCallContext',
  'constraints.md#permissions': 'AuthenticationPermission ConnectPermissionOptions DelegatePermissionOptions',
  'certificates.md#loadidentity': 'IdentityOptions',
  'certificates.md#identity': 'Identity',
  'certificates.md#loadtrust': 'TrustOptions',
  'certificates.md#rotation': 'FollowOptions Trust',
  'tokens.md#issuers': 'JwtIssuer',
  'tokens.md#clientcredentials': 'ClientCredentialsOptions',
  'tokens.md#token-exchange': 'TokenExchangeOptions',
  'delegation.md#scopes': 'ArgumentCondition',
  'policy-files.md#loadpolicy': 'PolicyOptions Policy PolicySource',
  'naming.md#operations': 'Naming Registry',
  'naming.md#createregistry': 'RegistryOptions RuleOptions Constraints',
  'naming.md#leases': 'PublishOptions Publication',
  'naming.md#the-registrar': 'NodeNameRegistrar',
  'naming.md#node': 'Node_2 NodeNameListener',
  'naming.md#several-registries-on-etcd': 'EtcdStoreOptions',
  'naming.md#namestore': 'NameStore EtcdStore',
  'http.md#openapi': 'OpenApiOptions',
  'proxies.md#the-proxy-option': 'ProxyOptions',
  'audit.md#audit-events': 'AuditEvent',
  'audit.md#logging': 'Logger',
  'audit.md#opentelemetry': 'OpenTelemetryOptions',
  'errors.md#remoteerror/Member':
    'RemoteError AccessError ConnectError AlreadyBoundError NotBoundError MalformedURLError UnsupportedOperationError',
  'errors.md#remoteerror/Option': 'RemoteErrorOptions',
  'errors.md#issues': 'Issue',
  'limits.md#each-connection': 'Limits',
  'limits.md#a-server': 'ServerLimits',
  'limits.md#a-client': 'ClientLimits',
  'limits.md#a-registry': 'RegistryLimits',
  'testing.md#createtestpair/Option': 'TestPairOptions',
  'testing.md#createtestpair/Member': 'TestPair',
  'testing.md#runas': 'TestCaller',
  'testing.md#createtestpki': 'TestPkiOptions TestPki',
  'testing.md#test-certificates': 'TestCertificateOptions',
  'testing.md#test-crls': 'TestPki.crl',
  'testing.md#createtestissuer/Option': 'TestIssuerOptions',
  'testing.md#createtestissuer/Member': 'TestIssuer',
  'testing.md#test-tokens': 'TestTokenOptions',
  'testing.md#test-exchanges': 'TestExchangeOptions',
  'testing.md#assertserverpromise': 'ServerPromiseOptions AdmittedCall',
  'testing.md#assertclientpromise': 'ClientPromiseOptions AttemptedCall',
  'testing.md#the-search': 'SearchOptions BrokenPromiseError',
  'testing.md#arbitraries/Member': 'arbitraries',
  'testing.md#arbitraries/Option': 'ArbitraryOptions',
  'testing.md#a-clock-of-your-own': 'Clock',
};

/** Small records, which a section spells out as `{ a, b }`. */
const RECORDS = {
  SocketFactory: 'client.md#createclient',
  UpgradeHeaders: 'proxies.md#headers-for-a-gateway',
  RemoteCall: 'values.md#remoteref',
  Sourced: 'constraints.md#negotiation',
  GrantWindow: 'constraints.md#offers',
  Attempt: 'constraints.md#securecallcontext',
  Rejection: 'constraints.md#securecallcontext',
  NameChange: 'naming.md#node',
  NameEntry: 'naming.md#namestore',
  NameBinding: 'naming.md#namestore',
  NameStoreChange: 'naming.md#namestore',
  NamePage: 'naming.md#namestore',
  NameStoreWatcher: 'naming.md#namestore',
  'TestPki.issue': 'testing.md#createtestpki',
};

/** Types that hold no option, and that the reference describes as a whole or leaves to the declarations. */
const WITHOUT_ROWS = [
  /^(RemoteRefJSON|SecureCallContextJSON|SourcedJSON|OpenApiDocument|Identity\.toJSON)\b/, // plain data that is given out
  /^(BaseConstraint|Switch|SwitchPair|ConstraintAlternatives|DelegationScope|ScopeNumber|Contract|Passing)$/, // values to pass on
  /^(ResumeTypes|NameStoreWatcher\.reset)\b/, // parts of types that have their own place
  /^Standard(Schema|Result)\b/, // another project's standard
];

const POLICY_KEYS = {
  '#': 'policy-files.md#format',
  '#/definitions/object': 'policy-files.md#objects-and-methods',
  '#/definitions/method': 'policy-files.md#objects-and-methods',
  '#/properties/client': 'policy-files.md#the-client-section',
  '#/definitions/callerRule/anyOf/1': 'server.md#rules-on-claims',
  '#/definitions/permission': 'constraints.md#permissions',
  '#/definitions/permission/properties/connect': 'constraints.md#permissions',
  '#/definitions/permission/properties/delegate': 'constraints.md#permissions',
  '#/definitions/constraint/anyOf/1': 'constraints.md#constraints',
  '#/definitions/simpleConstraint/anyOf/1': 'constraints.md#constraints',
  '#/definitions/timeBounds': 'constraints.md#grant-times',
  '#/definitions/condition': 'delegation.md#scopes',
};

const TAKE_CREDENTIALS = ['registry', 'list', 'describe', 'call', 'explain', 'doctor'];
const KINDS = ['Option', 'Member', 'Field', 'Limit', 'Key', 'Constraint'];

/** How a list of names differs from the one that is expected, in which a repeated name counts once. */
function differences(where: string, found: string[], expected: Iterable<string>) {
  const wanted = new Set(expected);
  return [
    ...[...wanted].filter((name) => !found.includes(name)).map((name) => `${where} lacks ${name}`),
    ...found.filter((name) => !wanted.has(name)).map((name) => `${where} lists ${name}, which does not exist`),
    ...found.filter((name, index) => found.indexOf(name) !== index).map((name) => `${where} repeats ${name}`),
  ];
}

const namesIn = (some: Row[]) => some.flatMap(({ names }) => names);
const ofKind = (all: Row[], kind: string) => all.filter((row) => row.kind === kind);

const registrars = ['NodeNameRegistrar', 'NodeNameListener'].flatMap((type) => members.get(type)!);
const expectedRows = new Map<string, string[]>();
for (const [place, names] of [
  ...Object.entries(TYPES).map(([at, types]) => [at, types.split(' ').flatMap((type) => members.get(type)!)] as const),
  ...Object.entries(POLICY_KEYS).map(([pointer, at]) => [at, policyKeys.get(pointer)!] as const),
  ['constraints.md#constraints', [...constraintSwitches, ...members.get('ConstraintJSON')!]] as const,
  [
    'naming.md#nodenameregistry',
    ['NodeNameRegistry', 'UniqueNodeNamePolicy']
      .flatMap((type) => members.get(type)!)
      .filter((name) => !registrars.includes(name)),
  ] as const,
]) {
  expectedRows.set(place, [...(expectedRows.get(place) ?? []), ...names]);
}
// The client's type declares `timeoutMs` a second time, and it is a call option.
expectedRows.set(
  'client.md#createclient',
  expectedRows.get('client.md#createclient')!.filter((name) => !members.get('CallOptions')!.includes(name)),
);

function memberFaults(all: Row[]) {
  const found = new Map([...expectedRows.keys()].map((place) => [place, [] as string[]]));
  for (const { section, kind, names } of all) {
    const place = found.has(`${section}/${kind}`) ? `${section}/${kind}` : section;
    found.set(place, [...(found.get(place) ?? []), ...names]);
  }
  return [...found].flatMap(([place, names]) => differences(place, names, expectedRows.get(place) ?? []));
}

function flagFaults(all: Row[]) {
  const isFor = (command: string, { section, cells, names }: Row) => {
    if (names.includes('--help')) return true;
    if (cells.For === 'every subcommand') return !['', 'policy', 'contract'].includes(command);
    if (cells.For) return spansIn(cells.For).includes(command || 'securecall');
    if (section !== 'command.md#credentials') return section === `command.md#${command.replace(' ', '-')}`;
    return TAKE_CREDENTIALS.includes(command) && !(command === 'registry' && names.includes('--token-file'));
  };
  return [...commands].flatMap(([command, flags]) =>
    differences(
      `securecall ${command}`,
      namesIn(ofKind(all, 'Flag').filter((row) => isFor(command, row))),
      flags.keys(),
    ),
  );
}

function exportFaults(all: Row[]) {
  return [...exported].flatMap(([report, names]) => {
    const section = `README.md#securecall${report === 'securecall' ? '' : report}`;
    const places = report === 'securecall' ? [section, 'README.md#names-from-java-rmi'] : [section];
    const listed = ofKind(all, 'Export').filter((row) => places.includes(row.section));
    const found = listed.flatMap(({ cells }) => spansIn(cells.Export! + cells['Types that go with it']!));
    return differences(section, found, names);
  });
}

const CHECKS: [string, string[], (all: Row[]) => string[]][] = [
  ['option, member and key of a policy file', KINDS, memberFaults],
  ['flag of the command', ['Flag'], flagFaults],
  ['export', ['Export'], exportFaults],
  ['error code', ['Code'], (all) => differences('errors.md', namesIn(ofKind(all, 'Code')), ERROR_CODES)],
  ['reason', ['Reason'], (all) => differences('errors.md', namesIn(ofKind(all, 'Reason')), reasons)],
];

describe.each(CHECKS)('each %s', (_, kinds, faultsOf) => {
  const checked = rows.filter(({ kind }) => kinds.includes(kind));

  it('has one row in its table', () => {
    expect(faultsOf(checked)).toEqual([]);
  });

  it('is missed when any row is taken out', () => {
    const unnoticed = checked.filter((row) => faultsOf(checked.filter((other) => other !== row)).length === 0);
    expect({ rows: checked.length > 0, unnoticed }).toEqual({ rows: true, unnoticed: [] });
  });

  it('is noticed when a row is repeated', () => {
    expect(faultsOf([...checked, checked[0]!])).toContainEqual(expect.stringContaining('repeats'));
  });
});

it('has a place for every public type', () => {
  const placed = [
    ...Object.values(TYPES).flatMap((types) => types.split(' ')),
    ...Object.keys(RECORDS),
    ...['ConstraintJSON', 'NodeNameRegistry', 'UniqueNodeNamePolicy'],
  ];
  const types = [...members.keys()].filter((type) => !WITHOUT_ROWS.some((pattern) => pattern.test(type)));
  expect(differences('this test', [...new Set(placed)], types)).toEqual([]);
});

it('has a place for every kind of object in a policy file', () => {
  const bigint = '#/definitions/scopeNumber/anyOf/1';
  expect(differences('this test', [...Object.keys(POLICY_KEYS), bigint], policyKeys.keys())).toEqual([]);
});

it.each(Object.entries(RECORDS))('spells out %s in %s', (type, section) => {
  const records = spansIn(new Map(sections).get(section)).map((span) => /^\{ (.*) \}$/.exec(span)?.[1]!.split(', '));
  expect(records.map((names) => names?.toSorted())).toContainEqual(members.get(type)!.toSorted());
});

it("names each of the command's environment variables once", () => {
  const text = sections.flatMap(([section, body]) => (section.startsWith('command.md') ? body : [])).join();
  expect(differences('command.md', text.match(/\bSECURECALL_\w+/g)!, variables)).toEqual([]);
});

it('lists each finding of `securecall check` once', () => {
  expect(differences('command.md', namesIn(ofKind(rows, 'Finding')), findings)).toEqual([]);
});

it('gives every option and flag a meaning', () => {
  const isBare = ({ cells }: Row) => cells.Meaning === '' || cells.Default === '';
  expect(rows.filter(({ kind }) => ['Option', 'Flag'].includes(kind)).filter(isBare)).toEqual([]);
});

// limits.test.ts has the limits of connections and servers.
describe('the defaults', () => {
  const defaultOf = (section: string, name: string) =>
    rows.find((row) => row.section === section && row.names.includes(name))?.cells.Default;

  it('of a client are its real ones', async () => {
    const client = createClient();
    const { settings } = coreOf(client)!;
    await client.close();
    const real = [
      ['client.md#createclient', 'connectTimeoutMs', settings.connectTimeoutMs],
      ['client.md#createclient', 'maxBackoffMs', settings.maxBackoffMs],
      ['client.md#createclient', 'idleTimeoutMs', settings.idleTimeoutMs],
      ['client.md#call-options', 'timeoutMs', DEFAULT_TIMEOUT_MS],
      ['server.md#options-of-both-ends', 'heartbeatMs', settings.heartbeatMs],
      ['limits.md#a-client', 'maxConnections', settings.limits.maxConnections],
    ] as const;
    expect(real.map(([section, name]) => [section, name, amountIn(defaultOf(section, name)!)])).toEqual(real);
  });

  it("of a registry's limits are its real ones", () => {
    const real = Object.entries(resolveLimits());
    expect(real.map(([name]) => [name, amountIn(defaultOf('limits.md#a-registry', name)!)])).toEqual(real);
  });

  it("of a subcommand's own flags are those in its help", () => {
    const real = [...commands].flatMap(([command, flags]) =>
      [...flags].flatMap(([flag, value]) => (value && flag !== '--timeout' ? [[command, flag, `\`${value}\``]] : [])),
    );
    expect(real.length).toBeGreaterThan(10);
    expect(real.map(([command, flag]) => [command, flag, defaultOf(`command.md#${command}`, flag!)])).toEqual(real);
  });
});
