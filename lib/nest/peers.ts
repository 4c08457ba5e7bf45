import { requireInstalled } from '../core/peers';

for (const peer of ['@nestjs/common', '@nestjs/core', 'rxjs']) {
  requireInstalled(peer, 'nestjs-gdpr, unlike nestjs-gdpr/core,');
}
