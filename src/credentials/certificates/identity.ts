import { inspect } from 'node:util';
import { checkOptions, checkType, invalidArgument } from '../../support/options.js';
import { readBundle } from './formats/bundle.js';
import { checkFollowOptions, Followed, type FollowOptions } from './followed.js';
import { type IdentityMaterial, materialOf } from './identity-material.js';
import { type CredentialSource, pathsOf, sourceOf } from './formats/source.js';

export type { IdentityMaterial };

/** Where an identity comes from: a certificate and its key, or a PKCS#12 file. */
export type IdentityOptions = FollowOptions & {
  /** Opens an encrypted key or PKCS#12 file. Default: none. */
  passphrase?: string;
} & (
    | {
        /** The certificate, with its intermediates in any order. */
        cert: CredentialSource;
        /** The private key. Default: the key in `cert`. */
        key?: CredentialSource;
        pkcs12?: undefined;
      }
    | {
        /** A `.p12` or `.pfx` file with the key and its chain. */
        pkcs12: CredentialSource;
        cert?: undefined;
        key?: undefined;
      }
  );

/** A certificate and its private key, with which a client or server proves who it is. */
export class Identity {
  readonly #material: Followed<IdentityMaterial>;

  /** @internal */
  constructor(material: Followed<IdentityMaterial>) {
    this.#material = material;
  }

  /** The names that the certificate proves. */
  get principals(): readonly string[] {
    return this.current.principals;
  }

  /** When the certificate expires, in milliseconds since the epoch. */
  get notAfter(): number {
    return this.current.notAfter;
  }

  /** @internal Gives a new object after each change. */
  get current(): IdentityMaterial {
    return this.#material.value;
  }

  /** @internal Returns what removes the listener. */
  onChange(listener: () => void): () => void {
    return this.#material.onChange(listener);
  }

  /** Reads the files again now. If they cannot be used, this rejects with the reason and nothing changes. */
  reload(): Promise<void> {
    return this.#material.reload();
  }

  /** Stops following the files. The identity stays usable. */
  close(): void {
    this.#material.close();
  }

  /** Gives what `JSON.stringify` and `console.log` show, which never includes the key. */
  toJSON(): { principals: readonly string[]; notAfter: number } {
    return { principals: this.principals, notAfter: this.notAfter };
  }

  /** @internal */
  [inspect.custom](): string {
    return `Identity ${inspect(this.toJSON())}`;
  }
}

/** Loads a certificate and its key, and follows their files. Rejects with `INVALID_CREDENTIAL` if they are unusable. */
export async function loadIdentity(options: IdentityOptions): Promise<Identity> {
  checkOptions(options, ['cert', 'key', 'pkcs12', 'passphrase', 'watch', 'logger'], 'loadIdentity');
  checkFollowOptions(options, 'loadIdentity');
  const { cert, key, pkcs12, passphrase } = options;
  checkType(passphrase, 'string', 'loadIdentity: passphrase');
  if (pkcs12 === undefined ? cert === undefined : cert !== undefined || key !== undefined) {
    throw invalidArgument('loadIdentity takes either cert (with key, unless it is in the same file) or pkcs12');
  }
  const certSource = await (pkcs12 === undefined ? sourceOf(cert, 'cert') : sourceOf(pkcs12, 'pkcs12'));
  const keySource = key === undefined ? undefined : await sourceOf(key, 'key');
  const load = async (): Promise<IdentityMaterial> => {
    const certs = await readBundle(certSource, passphrase);
    const keys = keySource ? await readBundle(keySource, passphrase) : certs;
    return materialOf(certs, keys, passphrase, Date.now());
  };
  const paths = pathsOf(keySource ? [certSource, keySource] : [certSource]);
  return new Identity(await Followed.start({ what: 'identity', paths, load, same }, options));
}

function same(a: IdentityMaterial, b: IdentityMaterial): boolean {
  return a.certPem === b.certPem;
}
