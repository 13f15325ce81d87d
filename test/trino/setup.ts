/** Starts a Trino that takes queries only over TLS, from a user with a password or a token. */
import { execFileSync } from 'node:child_process'
import { pbkdf2Sync, randomBytes } from 'node:crypto'
import { readFileSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { SignJWT } from 'jose'
import { temporaryFolder } from '../support/folders.ts'
import { freePort } from '../support/servers/local.ts'
import { startTrinoNode } from '../support/servers/trino.ts'

function selfSigned(folder) {
  const [key, certificate] = [join(folder, 'key.pem'), join(folder, 'certificate.pem')]
  const subject = ['-subj', '/CN=trino', '-addext', 'subjectAltName=IP:127.0.0.1']
  const files = ['-keyout', key, '-out', certificate]
  execFileSync('openssl', ['req', '-x509', '-newkey', 'rsa:2048', '-nodes', '-days', '2', ...subject, ...files], {
    stdio: 'ignore',
  })
  return { certificate, keystore: readFileSync(key, 'utf8') + readFileSync(certificate, 'utf8') }
}

function passwordLine(user, password) {
  const [rounds, salt] = [1000, randomBytes(16)]
  return [user, rounds, salt.toString('hex'), pbkdf2Sync(password, salt, rounds, 64, 'sha1').toString('hex')].join(':')
}

export default async function setup() {
  const folder = temporaryFolder('keys')
  const { certificate, keystore } = selfSigned(folder)
  const [password, tokenKey, port] = [`p@ss:/% ñ${randomBytes(8).toString('hex')}`, randomBytes(32), await freePort()]
  const trino = await startTrinoNode({
    settings: {
      'catalog.management': 'dynamic',
      'catalog.store': 'memory',
      'http-server.https.enabled': true,
      'http-server.https.port': port,
      'http-server.https.keystore.path': 'etc/keystore.pem',
      'http-server.authentication.type': 'PASSWORD,JWT',
      'http-server.authentication.jwt.key-file': 'etc/token.key',
      'internal-communication.shared-secret': randomBytes(32).toString('hex'),
    },
    files: {
      'keystore.pem': keystore,
      'token.key': tokenKey.toString('base64'),
      'passwords.db': passwordLine('ana', password),
      'password-authenticator.properties': 'password-authenticator.name=file\nfile.password-file=etc/passwords.db',
    },
    // The queries are small, and Java's optimising compiler would take more time than it saves.
    flags: ['-XX:TieredStopAtLevel=1', '-XX:ReservedCodeCacheSize=512M'],
  })
  Object.assign(process.env, {
    NODE_EXTRA_CA_CERTS: certificate,
    TRINO_URL: `https://ana:${encodeURIComponent(password)}@127.0.0.1:${port}`,
    TRINO_TOKEN: await new SignJWT({ sub: 'ida' }).setProtectedHeader({ alg: 'HS256' }).sign(tokenKey),
  })
  return async () => {
    await trino.stop()
    rmSync(folder, { recursive: true })
  }
}
