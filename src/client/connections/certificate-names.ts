/**
 * Gives the names under which a server has accepted the client's certificate, from the names in the WELCOME. Gives
 * nothing if the server saw no certificate, or saw a proxy's.
 */
export function namesAccepted(shown: readonly string[], welcomed: readonly string[]): readonly string[] | undefined {
  // A server leaves out the names that the root may not prove. An older server adds the ids of a leaf that is no SVID.
  const common = welcomed.filter((name) => shown.includes(name));
  const surplus = welcomed.filter((name) => !shown.includes(name));
  const isOlderView = common.length === shown.length && surplus.every((name) => name.startsWith('spiffe://'));
  return common.length > 0 && (surplus.length === 0 || isOlderView) ? common : undefined;
}
