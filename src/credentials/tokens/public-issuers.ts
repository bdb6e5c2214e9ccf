/** Issuers that all their customers share, so that anyone who opens an account can have a token for any server. */
export const PUBLIC_ISSUERS: readonly string[] = [
  'https://token.actions.githubusercontent.com',
  'https://gitlab.com',
  'https://agent.buildkite.com',
  'https://app.terraform.io',
  'https://accounts.google.com',
  'accounts.google.com',
  'https://appleid.apple.com',
  // This is the tenant of all personal Microsoft accounts.
  'https://login.microsoftonline.com/9188040d-6c67-4c5b-b112-36a304b66dad/v2.0',
];
