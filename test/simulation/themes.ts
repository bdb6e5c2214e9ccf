// Each seed has a theme, which says who calls what and what goes wrong. With everything at once, few calls would get far
// enough to meet a rare fault.
import { METHODS, ONCE_METHODS } from './application/contracts.js';

export const NETWORK_FAULTS = ['cut', 'halfOpen', 'blackHole', 'loseOneWay', 'delay', 'strand', 'partition'] as const;
const ACCESS_FAULTS = ['rotate', 'revokePrincipal', 'revokeToken', 'listInCrl', 'changePolicy'] as const;
export const FAULTS = [
  ...NETWORK_FAULTS,
  ...ACCESS_FAULTS,
  ...(['freeze', 'kill', 'deploy', 'outage', 'notReady', 'slowDown', 'failAudit'] as const),
  ...(['dnsOutage', 'issuerOutage', 'sickDatabase', 'advanceStoreClock'] as const),
];
const CLIENTS = ['alice', 'bob', 'carol', 'shop', 'kiosk'] as const;
const CALLERS = [...CLIENTS, 'curl'] as const;

export type Fault = (typeof FAULTS)[number];
export type CallerName = (typeof CALLERS)[number];

export interface Theme {
  readonly name: string;
  /** Its share of the seeds. */
  readonly weight: number;
  readonly callers: readonly CallerName[];
  readonly methods: readonly string[];
  readonly faults: readonly Fault[];
}

const anything = { callers: CALLERS, methods: METHODS, faults: FAULTS };
const load = { callers: ['alice', 'bob', 'carol'], methods: ['pay'], faults: [] } as const;

const THEMES = [
  { ...anything, name: 'anything', weight: 11 },
  {
    ...anything,
    name: 'once',
    weight: 8,
    methods: ONCE_METHODS,
    faults: ['cut', 'halfOpen', 'loseOneWay', 'delay', 'strand', 'freeze', 'kill', 'deploy', 'sickDatabase', 'rotate'],
  },
  {
    name: 'late sendings',
    weight: 4,
    callers: CLIENTS,
    methods: ONCE_METHODS,
    faults: ['strand', 'strand', 'strand', 'advanceStoreClock'],
  },
  { ...anything, name: 'store', weight: 4, methods: ONCE_METHODS, faults: ['sickDatabase'] },
  {
    name: 'users',
    weight: 6,
    callers: ['shop', 'kiosk'],
    methods: ['pay', 'withdraw', 'events', 'transfer', 'relay'],
    faults: [...ACCESS_FAULTS, 'cut', 'deploy', 'issuerOutage'],
  },
  {
    ...anything,
    name: 'queue',
    weight: 5,
    methods: ['query'],
    faults: ['revokePrincipal', 'revokeToken', 'changePolicy', 'freeze'],
  },
  {
    name: 'streams',
    weight: 5,
    callers: ['alice', 'carol', 'shop'],
    methods: ['events', 'statement'],
    faults: ['cut', 'halfOpen', 'kill', 'deploy', 'outage', ...ACCESS_FAULTS],
  },
  { ...anything, name: 'gateway', weight: 3, callers: ['alice', 'bob', 'carol', 'shop'], methods: ['relay'] },
  {
    ...anything,
    name: 'replicas',
    weight: 2,
    methods: ['pay', 'approve'],
    faults: ['outage', 'deploy', 'notReady', 'failAudit', 'dnsOutage', 'changePolicy'],
  },
  { ...load, name: 'flood', weight: 1 },
  { ...load, name: 'sick replica', weight: 1 },
] as const satisfies Theme[];

export type ThemeName = (typeof THEMES)[number]['name'];

/** Every theme comes once before any comes again, so that a short run has them all. */
const CYCLE = Array.from({ length: THEMES[0].weight }).flatMap((_, round) =>
  THEMES.filter(({ weight }) => weight > round),
);

export const themeOf = (seed: number): Theme & { name: ThemeName } => CYCLE[seed % CYCLE.length]!;

/** How many times the themes have come round. A rare theme takes its variants in turn by this, so that none is left out. */
export const roundOf = (seed: number) => Math.floor(seed / CYCLE.length);
