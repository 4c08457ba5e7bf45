import { CreateKeyCommand, KMSClient } from '@aws-sdk/client-kms';
import { vi } from 'vitest';
import { addressOf } from '../needs';
import { freePorts, startProgram } from '../programs';

/** The client would look up whatever is left out here, and the region and the defaults mode in instance metadata. */
export function awsClientAt(port: number, options = {}) {
  return new KMSClient({
    endpoint: `http://127.0.0.1:${port}`,
    region: 'eu-west-1',
    credentials: { accessKeyId: 'test', secretAccessKey: 'test' },
    defaultsMode: 'standard',
    useFipsEndpoint: false,
    useDualstackEndpoint: false,
    maxAttempts: 1,
    ...options,
  });
}

export async function startMoto() {
  const [port] = await freePorts(1);
  const env = { ...process.env, AWS_EC2_METADATA_DISABLED: 'true' };
  const stop = startProgram(addressOf('moto'), ['--host', '127.0.0.1', '--port', String(port)], { env });
  const admin = awsClientAt(port);
  const newKey = async () => (await admin.send(new CreateKeyCommand({}))).KeyMetadata.Arn;
  try {
    await vi.waitFor(newKey, { timeout: 100_000, interval: 200 });
  } catch (error) {
    await stop();
    throw error;
  }
  return { port, admin, newKey, stop };
}
