import trustme

from ocppj import security


class Pki:
    """A certificate authority whose files lie in a folder."""

    def __init__(self, folder):
        folder.mkdir(exist_ok=True)
        self.folder, self.ca, self.file = folder, trustme.CA(), folder / "ca.pem"
        self.ca.cert_pem.write_to_path(self.file)

    def issue(self, name="127.0.0.1", **options):
        path = self.folder / f"{len(list(self.folder.iterdir()))}.pem"
        self.ca.issue_cert(name, **options).private_key_and_cert_chain_pem.write_to_path(path)
        return path

    def station(self, serial="SN1", operator="Operator", **options):
        return self.issue("station.invalid", common_name=serial, organization_name=operator, **options)

    def server_tls(self, *, mutual=False, **options):
        return security.server_tls(self.issue(**options), client_ca=self.file if mutual else None)

    def client_tls(self, certificate=None):
        return security.client_tls(self.file, certificate=certificate)
