import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, vi } from 'vitest';
import { temporaryFolder } from '../databases';
import { addressOf } from '../needs';
import { freePorts, startProgram } from '../programs';
import { vaultAt } from './server';

export type TestCluster = Awaited<ReturnType<typeof startCluster>>;

const until = <T>(attempt: () => Promise<T>) => vi.waitFor(attempt, { timeout: 90_000, interval: 200 });

function startNode(folder: string, port: number, clusterPort: number) {
  const [host, clusterHost, path] = [
    `127.0.0.1:${port}`,
    `127.0.0.1:${clusterPort}`,
    join(folder, `${port}`),
  ];
  const settings = {
    disable_mlock: true,
    api_addr: `http://${host}`,
    cluster_addr: `https://${clusterHost}`,
    listener: { tcp: { address: host, cluster_address: clusterHost, tls_disable: true } },
    storage: {
      raft: {
        path,
        node_id: `${port}`,
        performance_multiplier: '2',
        autopilot_update_interval: '500ms',
        autopilot_reconcile_interval: '1s',
      },
    },
  };
  mkdirSync(path);
  writeFileSync(`${path}.json`, JSON.stringify(settings));
  const env = { HOME: folder, PATH: process.env.PATH };
  return {
    address: settings.api_addr,
    kill: startProgram(addressOf('vaultProgram'), ['server', `-config=${path}.json`], { env }),
  };
}

/** Three voting nodes with integrated storage. `onEnd` is given the clean-up before anything can fail. */
export async function startCluster(onEnd: (cleanUp: () => Promise<void>) => void) {
  const folder = temporaryFolder();
  const ports = await freePorts(6);
  const nodes = [0, 1, 2].map((index) => startNode(folder, ports[index], ports[index + 3]));
  onEnd(async () => {
    await Promise.all(nodes.map(({ kill }) => kill()));
    rmSync(folder, { recursive: true });
  });

  let token = '';
  const call = (address: string, path: string, body?: object) =>
    until(async () => {
      const answer = await vaultAt(address, token).call(body ? 'POST' : 'GET', path, body);
      expect(answer.status, path).toBeLessThan(300);
      return answer;
    });
  const [{ address: first }, ...others] = nodes;
  const { keys, root_token } = await call(first, 'sys/init', { secret_shares: 1, secret_threshold: 1 });
  token = root_token;
  await call(first, 'sys/unseal', { key: keys[0] });
  await call(first, 'sys/storage/raft/autopilot/configuration', { server_stabilization_time: '1s' });
  for (const { address } of others) {
    await call(address, 'sys/storage/raft/join', { leader_api_addr: first });
    await call(address, 'sys/unseal', { key: keys[0] });
  }
  await until(async () => {
    const { servers } = (await call(first, 'sys/storage/raft/configuration')).data.config;
    expect(servers.filter(({ voter }) => voter)).toHaveLength(3);
  });

  /** Waits until a node other than `former` leads. */
  const leader = (former?: (typeof nodes)[0]) =>
    until(async () => {
      const leads = async ({ address }) => (await fetch(`${address}/v1/sys/health`)).status === 200;
      const answers = await Promise.all(
        nodes.map((node) => node !== former && leads(node).catch(() => false)),
      );
      expect(answers).toContain(true);
      return nodes[answers.indexOf(true)];
    });
  return { nodes, token, leader };
}
