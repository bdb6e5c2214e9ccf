// Who is who. No method takes a tenant as an argument, so no caller can name another's.
import { currentCall } from 'securecall';
import { z } from 'zod';

export const ISSUER = 'https://login.example';
export const WEB = 'spiffe://dev.test/web';
export const ORDERS = 'spiffe://dev.test/orders';

export const SHOPPERS = { issuer: ISSUER, claims: { scope: 'shop' } };

/** The tenant in the caller's verified token. It throws if the token has none. */
export const tenant = (): string => z.string().parse(currentCall().caller.claims.tenant);
