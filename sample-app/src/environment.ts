import { type CryptoEngine, InMemoryCryptoEngine } from 'nestjs-gdpr';
import { Pkcs11CryptoEngine } from 'nestjs-gdpr/pkcs11';
import { SqlCryptoEngine } from 'nestjs-gdpr/sql';
import { TypeOrmCryptoEngine } from 'nestjs-gdpr/typeorm';
import { VaultCryptoEngine } from 'nestjs-gdpr/vault';
import { join } from 'node:path';
import { Pool } from 'pg';
import type { DataSourceOptions } from 'typeorm';
import { Customer } from './customers/customer.entity';
import { StoredEvent } from './event-store/stored-event.entity';
import { Invoice } from './invoices/invoice.entity';
import { StoredReceipt } from './privacy/receipt.entity';

const { env } = process;

function databaseAt(url: string | undefined, file: string): DataSourceOptions {
  if (url) return { type: 'postgres', url };
  return { type: 'better-sqlite3', database: join(env.DATA_DIR ?? join(__dirname, '../data'), file) };
}

export function applicationDatabase(): DataSourceOptions {
  return {
    ...databaseAt(env.DATABASE_URL, 'customers.sqlite'),
    entities: [Customer, StoredEvent, Invoice, StoredReceipt],
    synchronize: true,
  };
}

export function engine(): CryptoEngine {
  const native = env.GDPR_NATIVE !== 'false';
  const masterKey = env.GDPR_MASTER_KEY || undefined;
  switch (env.GDPR_ENGINE || 'typeorm') {
    case 'typeorm':
      return new TypeOrmCryptoEngine({
        database: databaseAt(env.KEY_DATABASE_URL || env.DATABASE_URL, 'keys.sqlite'),
        native,
        masterKey,
      });
    case 'sql': {
      const pool = new Pool({
        connectionString: required('KEY_DATABASE_URL'),
        max: 4,
        allowExitOnIdle: true,
      });
      // The next query opens another connection.
      return new SqlCryptoEngine({ pool: pool.on('error', () => undefined), native, masterKey });
    }
    case 'vault':
      return new VaultCryptoEngine({
        native,
        address: required('VAULT_ADDR'),
        token: required('VAULT_TOKEN'),
        mount: env.VAULT_MOUNT,
      });
    case 'pkcs11':
      return new Pkcs11CryptoEngine({
        library: required('PKCS11_LIBRARY'),
        tokenLabel: required('PKCS11_TOKEN'),
        pin: required('PKCS11_PIN'),
      });
    case 'memory':
      return new InMemoryCryptoEngine({ native });
    default:
      throw new Error('GDPR_ENGINE must be typeorm, sql, vault, pkcs11 or memory.');
  }
}

function required(name: string): string {
  const value = env[name];
  if (!value) throw new Error(`GDPR_ENGINE=${env.GDPR_ENGINE} needs ${name}.`);
  return value;
}
