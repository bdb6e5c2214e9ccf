import type { IncomingMessage } from 'node:http';

const FORWARDED_PROTO = /(?:^|[;,])\s*proto="?([^";,]*)/gi;

/**
 * Whether `X-Forwarded-Proto`, or `Forwarded` (RFC 7239), tells of a leg without TLS. Such a header can only take
 * protection away, so it is believed whoever wrote it.
 */
export function cameWithoutTls({ headersDistinct }: IncomingMessage): boolean {
  const { 'x-forwarded-proto': listed = [], forwarded = [] } = headersDistinct;
  const schemes = [
    ...listed.flatMap((line) => line.split(',')),
    ...forwarded.flatMap((line) => [...line.matchAll(FORWARDED_PROTO)].map((match) => match[1]!)),
  ];
  return schemes.some((scheme) => !['https', 'wss'].includes(scheme.trim().toLowerCase()));
}
